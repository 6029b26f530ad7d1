"""EM on a clone graph with dynamax's smoother.

As an HMM over all clones of all symbols, dynamax would visit every pair of states. This is the equivalent HMM that
suits it best: its states are the clones of each step's symbol, and its transition matrix changes from step to step.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from einops import rearrange

from torchsr.cscg.model import CSCG
from torchsr.cscg.walk import Walk


def dynamax_em(model: CSCG, walk: Walk, iterations: int) -> Callable[[], np.ndarray]:
    """Return a compiled job that gives each iteration's bits per step, as ``model.em`` does for a single episode."""
    import jax
    import jax.numpy as jnp
    from dynamax.hidden_markov_model import hmm_smoother

    links, clones = walk.links(model.symbols, model.actions, torch.device("cpu")), model.most
    (action, symbol, following), states = links.moves, model.symbols * clones
    pseudocount, rows = float(model.pseudocount[0]), (action * model.symbols + symbol).numpy()
    blocks = rearrange(model.transitions()[0], "a (x i) (y j) -> a x y i j", i=clones, j=clones)

    @jax.jit
    def run(first: Any, block: Any) -> Any:
        def iterate(blocks: Any, _: None) -> tuple[Any, Any]:
            posterior = hmm_smoother(jnp.full(clones, 1 / states), blocks[block], jnp.zeros((len(walk), clones)))
            counts = jax.ops.segment_sum(posterior.trans_probs, block, len(blocks))
            totals = jax.ops.segment_sum(counts.sum(2), rows, model.actions * model.symbols)[rows]
            return (counts + pseudocount) / (totals + pseudocount * states)[..., None], posterior.marginal_loglik

        return -jax.lax.scan(iterate, first, length=iterations)[1] / len(walk) / np.log(2)

    arguments = jax.device_put(
        (blocks[action, symbol, following].numpy(), links.block[1:].numpy()), jax.devices("cpu")[0]
    )
    run(*arguments).block_until_ready()
    return lambda: np.asarray(run(*arguments))
