import pytest

import torchsr
from torchsr.trainers.train.backends.cuda import toolchain

needs_compiler = pytest.mark.skipif(not toolchain.installed(), reason="needs numba-cuda")


def train(**options):
    return torchsr.train(**{"env": "room.txt", "agents": 3, "steps": 100, "progress": False, **options})


def moved(config, size, first=0):
    return [module.cuda() for module in config.build(first, size)]
