"""``ActiveInference`` for one agent."""

import numpy as np

from torchsr.active_inference.kernels import belief, space, task
from torchsr.active_inference.kernels.arrays import Arrays, Scratch, new_scratch
from torchsr.active_inference.kernels.elementary import entropy
from torchsr.core.kernels.jit import index, inline
from torchsr.core.kernels.parallel import parallel
from torchsr.core.kernels.random import choose, pair
from torchsr.core.kernels.rows import copy, dot
from torchsr.core.kernels.rules import Move, Seen
from torchsr.core.kernels.sizes import Sizes

__all__ = ["Arrays", "act", "learn", "new_scratch", "watch"]


@inline
def act(m: Arrays, k: int, seen: Seen, sizes: Sizes, s: Scratch) -> int:
    tree, maps, outcomes, map_of, outcomes_of = m.kernel_tables
    own, goal = index(map_of[k]), index(m.goal[k])
    belief.locate(s.belief, m.space.prior[k], index(seen.state % m.views), maps, own)
    here = index(s.belief.summary[1])
    if outcomes_of[k] >= 0:
        penalty, log_sum = maps.penalty[own, goal, here], maps.log_sum[own, goal, here]
        space.look_up(s.terms, s.belief, goal, penalty, log_sum, outcomes, index(outcomes_of[k]))
    else:
        space.spread(s.states, s.arrived, s.belief.chances, tree, maps, own)
        space.read_out(s.terms, s.states, m.goal_preferences[k, goal], goal, here, maps, own)
    space.sum_along(s.sums, s.terms, tree)
    felt = not m.ablate_information[k]
    means = space.weigh(s.first_actions, s.posterior, s.sums, m.space.precision[k], felt, tree)
    m.planned[k, 0], m.planned[k, 1] = means
    return choose(s.first_actions, sizes.actions, pair(m.action_stream, k, seen.time)[0])


@inline
def learn(m: Arrays, k: int, seen: Seen, move: Move, sizes: Sizes, s: Scratch) -> None:
    _tally(m.term_sums[k, 0], m.planned[k, 0], m.planned[k, 1])
    free_energy = -entropy(s.belief.chances) - dot(m.goal_preferences[k, m.goal[k]], s.belief.chances)
    reporting = free_energy < m.threshold[k] and not m.cut_bottom_up[k]
    ended, well, (wells, states) = move.terminated or move.truncated, -1, m.blind_prior.shape[1:]
    if ended:
        copy(m.space.prior[k], m.space.initial[k])
        copy(m.task_belief[k], m.task.initial[k])
    else:
        belief.predict(m.space.prior[k], s.belief, move.action, m.kernel_tables.maps, index(m.kernel_tables.map_of[k]))
        if reporting:
            well = m.well_at[k, s.belief.summary[1]]
            symbol = (2 * well + m.rewarded[k]) * m.cues + seen.state // m.views if well >= 0 else -1
            task.infer(m.task_belief[k], m.task.likelihood[k], symbol, m.task.prior[k], m.task.initial[k])
    m.rewarded[k] = move.reward > 0 and not ended
    if ended or reporting:
        task.predict(s.following, m.task_belief[k], m.task.transitions[k])
        task.score(s.task_terms, s.following, wells, m.task.likelihood[k], m.task.preferences[k])
        felt, habit = not m.ablate_information[k], m.log_habit[k, well if well >= 0 else wells]
        means = task.weigh(s.task_posterior, s.task_terms, m.task.precision[k], felt, habit, m.sharpness[k])
        _tally(m.term_sums[k, 1], means[0], means[1])
        m.goal[k] = goal = choose(s.task_posterior, wells, pair(m.goal_stream, k, seen.time + 1)[0])
        for state in parallel(states):
            m.task.prior[k, state] = (
                m.blind_prior[k, goal, state] if m.disrupt[k] else s.following[goal * states + state]
            )


watch = learn  # the maps are fixed, and beliefs go on in a test phase


@inline
def _tally(sums: np.ndarray, utility: np.float32, information: np.float32) -> None:
    sums[0] += utility
    sums[1] += information
    sums[2] += 1
