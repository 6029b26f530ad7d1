"""``torchsr reproduce sanders2020``."""

from dataclasses import replace

from torchsr.core.backend import find_device
from torchsr.trainers.console import progress_bar
from torchsr.trainers.papers.sanders2020 import angles, cells, cues, experience
from torchsr.trainers.papers.sanders2020.lab import Lab
from torchsr.trainers.papers.study import Study
from torchsr.trainers.store.folder import claim

ANIMALS, QUICK_ANIMALS = 1000, 200
SIMULATIONS = (
    cues.constellations,
    experience.telling_apart,
    experience.stabilising,
    angles.directions,
    angles.rotations,
    experience.morphs,
    cells.population,
    cells.fields,
    experience.animals,
    cues.variability,
    cues.generalisation,
    experience.recognising,
)
# The paper has no agent. The run folder holds a run of context-sr that is too short to repay compiling its kernel.
SHOWCASE = {"env.height": 4, "env.width": 5, "steps": 800}


def reproduce(study: Study) -> None:
    machine = study.options.machine
    study.options = replace(study.options, machine={**machine, "backend": machine.get("backend") or "torch"})
    study.train_showcase("context-sr-alternation", "context-sr", 32, SHOWCASE)
    animals = QUICK_ANIMALS if study.options.quick else ANIMALS
    lab = Lab(study, animals, study.results["seed"], find_device(study.results["device"]))
    with claim(study.folder):
        with progress_bar("simulations") as report:
            for number, simulation in enumerate(SIMULATIONS, 1):
                simulation(lab)
                report(number / len(SIMULATIONS))
        study.results["metrics"]["animals"] = animals
        study.finish("Sanders, Wilson and Gershman (2020): remapping as hidden state inference")
