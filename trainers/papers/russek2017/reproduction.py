"""``torchsr reproduce russek2017``."""

from torchsr.trainers.console import progress_bar
from torchsr.trainers.papers.russek2017 import acquisition, barrier, matrix, robustness
from torchsr.trainers.papers.russek2017.design import TASKS, size_of
from torchsr.trainers.papers.study import Study
from torchsr.trainers.store.folder import claim

PARTS = {"figures 4 to 6": matrix, "figures S1, S2": acquisition, "S1 Table": robustness, "the barrier": barrier}


def reproduce(study: Study) -> None:
    size = size_of(study.options)
    study.train_showcase(TASKS["latent"].preset, "sr-td", size.runs)  # figure 4b
    with claim(study.folder):
        for label, part in PARTS.items():
            with progress_bar(label) as report:
                part.run(study, size, report)
        study.finish("Russek et al. (2017): predictive representations")
