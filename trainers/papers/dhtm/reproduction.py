"""``torchsr reproduce dhtm``."""

import signal

from torchsr.trainers.console import progress_bar
from torchsr.trainers.papers.dhtm import design
from torchsr.trainers.papers.dhtm.claims import all_claims
from torchsr.trainers.papers.dhtm.drawings import draw_all
from torchsr.trainers.papers.dhtm.measures import true_value_map
from torchsr.trainers.papers.dhtm.recording import record_all
from torchsr.trainers.papers.study import Study
from torchsr.trainers.store.folder import claim
from torchsr.trainers.train.interrupts import Interrupted


def reproduce(study: Study) -> None:
    size = design.QUICK if study.options.quick else design.FULL
    configs = design.experiments(study.options, size)
    study.train_showcase("dhtm-blocked", "dhtm", size.racers, design.blocking(size))
    with claim(study.folder):
        try:
            with progress_bar("experiments") as report:
                records = record_all(configs, study.folder, report)
        except KeyboardInterrupt:
            message = f"Stopped. The finished experiments are in {study.folder}; add --resume to go on."
            raise Interrupted(message, signal.SIGINT) from None
        truth = true_value_map(configs["maze-dhtm"])
        study.claims += all_claims(records, size, truth)
        draw_all(study, records, size, truth)
        study.pictures.append((study.folder / "figures/predictions.png", "Figure 7B. An episode of one DHTM agent."))
        study.finish("Learning successor representations with Distributed Hebbian Temporal Memory")
