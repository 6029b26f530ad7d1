"""What the step does to each kind of file."""

from torchsr.trainers.migrations.one_to_two.checkpoints import checkpoint
from torchsr.trainers.migrations.one_to_two.configs import config, identity
from torchsr.trainers.migrations.one_to_two.fits import choice_fit

__all__ = ["checkpoint", "choice_fit", "config", "identity"]
