"""What a fused kernel of your own is written with. The manual's page on writing a kernel explains them."""

from torchsr.core.kernels.jit import inline
from torchsr.core.kernels.parallel import parallel
from torchsr.core.kernels.random import Stream, pair
from torchsr.core.kernels.rules import Move, Seen
from torchsr.core.kernels.sizes import Sizes

__all__ = ["Move", "Seen", "Sizes", "Stream", "inline", "pair", "parallel"]
