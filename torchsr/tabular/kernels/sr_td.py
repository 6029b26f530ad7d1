"""``SRTD`` for one agent."""

from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import inline
from torchsr.core.kernels.rows import clear
from torchsr.core.kernels.rules import Move, Seen
from torchsr.core.kernels.sizes import Sizes
from torchsr.tabular.kernels import rules
from torchsr.tabular.kernels.features import Features, act_on_states, learn_state_weights, split, value
from torchsr.tabular.kernels.outcomes import Outcomes
from torchsr.tabular.kernels.policy import Policy
from torchsr.tabular.kernels.state_values import Backup
from torchsr.tabular.kernels.traces import Traces, visit


class Arrays(NamedTuple):
    gamma: np.ndarray
    policy: Policy
    outcomes: Outcomes
    move_reward: np.ndarray
    features: Features
    sr_rate: np.ndarray
    lambda_traces: Traces


act = act_on_states


@inline
def _back_up(
    m: Arrays, traces: Traces | None, k: int, seen: Seen, move: Move, backup: Backup, sizes: Sizes, scratch: np.ndarray
) -> None:
    f, state, after = m.features, seen.state, move.next_state
    if traces is None:
        learn_state_weights(f, k, seen, move, backup, sizes)
        rules.successor_td_update(f.successor, k, state, after, state, backup.discount, m.sr_rate[k], sizes)
    else:
        visit(traces, k, state, m.gamma[k])
        trace = traces.trace[k]
        if f.by_reward:
            learn_state_weights(f, k, seen, move, backup, sizes)
        else:
            ahead = f.weights[k, after] if backup.arrived else backup.next_value
            goal_error = move.reward - ahead if backup.arrived else np.float32(0)
            target = backup.reward + m.gamma[k] * traces.decay[k] * goal_error + backup.discount * ahead
            error = target - value(m, k, state, sizes)
            rules.weight_trace_update(f.weights[k], f.successor[k], trace, error, f.weight_rate[k])
            f.weights[k, after] += f.weight_rate[k] * goal_error
        rules.successor_trace_update(f.successor[k], trace, state, after, backup.discount, m.sr_rate[k], scratch)
        if move.terminated or move.truncated:
            clear(trace)


@inline
def learn(m: Arrays, k: int, seen: Seen, move: Move, sizes: Sizes, scratch: np.ndarray) -> None:
    backup = split(m, k, seen, move, sizes, scratch)
    if backup.arrived:
        rules.make_terminal(m.features.successor, k, move.next_state, move.next_state, sizes)
    _back_up(m, m.lambda_traces, k, seen, move, backup, sizes, scratch)
