import numpy as np
import pytest
import torch

from tests.helpers import assert_same, configure, snapshot, trained
from torchsr import UserError
from torchsr.envs.w_maze.guide import WMazeGuide
from torchsr.envs.w_maze.layout import RULES, layout
from torchsr.envs.w_maze.reference import MiniGridWMaze


def world(agents=1, **settings):
    return configure("random", {"name": "w-maze", **settings}).build(0, agents)[0]


@pytest.mark.parametrize("rule", RULES[:2])
@pytest.mark.slow
def test_minigrid_gives_the_same_views_and_rewards_step_for_step(rule):
    real, batched, maze = MiniGridWMaze(rule, max_steps=4000), world(rule=rule, max_steps=4000), layout()
    real.reset(seed=1)
    batched.pose[0] = maze.poses.index((*real.agent_pos[::-1], real.agent_dir))
    batched.stage[0], poses, earned = real.stage, set(), 0
    for action in np.random.default_rng(0).choice(3, 3999, p=[0.2, 0.2, 0.6]):
        seen, reward, *_ = real.step(action)
        step, _ = batched.step(torch.tensor([action]))
        assert (maze.pictures[step.next_observation.state[0]] == seen["image"][:, :, 0].T).all()
        assert reward == step.reward[0]
        poses, earned = poses | {int(batched.pose)}, earned + reward
    assert len(poses) == 64 and len(maze.pictures) == 19 and earned > 4


@pytest.mark.parametrize("accuracy", [1.0, 0.75])
def test_the_lessons_are_what_the_world_would_give(accuracy):
    lessons, env = (
        WMazeGuide(("LCLR",), 3).lessons(np.random.default_rng(3), 150, accuracy),
        world(rule="LCLR", light=True, max_steps=9999),
    )
    stage = int(np.random.default_rng(3).integers(4))
    env.stage[0], env.light[0] = stage, lessons.observations[0] // 19
    env.pose[0] = layout().wells[env.light[0]]
    for action, seen, reward in zip(lessons.actions, lessons.observations[1:], lessons.rewards[1:], strict=False):
        step, _ = env.step(torch.tensor([action]))
        assert (step.next_observation.state, step.reward) == (seen, reward)
    assert env.visits.sum() == 150 and env.successes.sum() / 150 == pytest.approx(
        accuracy + (1 - accuracy) / 3, abs=0.08
    )
    assert abs(env.successes[0, 0] - env.successes[0, 1]) <= 1  # inbound and outbound take turns


def test_rules_switch_to_another_on_time():
    env = world(300, switch_steps=5, rule="LCLR")
    for _ in range(5):
        assert (env.rule == 1).all()
        env.step(torch.zeros(300, dtype=torch.int64))
    assert env.rule.unique().tolist() == [0, 2] and len(env.stage.unique()) == 4


def test_rules_of_my_own_pay_in_their_order_and_switch_among_themselves():
    env = world(rule="LRLCR", taught=["LRLCR", "CR"], max_steps=9999)
    paid = []
    assert env.spaces.guide.lessons(np.random.default_rng(0), 1200, 1.0).rewards.sum() == 1201
    for action in np.random.default_rng(0).choice(3, 9000, p=[0.2, 0.2, 0.6]):
        step, _ = env.step(torch.tensor([action]))
        paid += ["LCR"[layout().arm[env.pose[0]]]] * int(step.reward)
    assert len(paid) > 10 and "".join(paid) in "LRLCR" * len(paid)

    env = world(300, switch_steps=1, rule="LRLCR", taught=["CR", "LCRC"])
    env.step(torch.zeros(300, dtype=torch.int64))
    assert set(zip(env.stages[env.rule].tolist(), env.stage.tolist(), strict=True)) == {
        (stages, stage) for stages in (2, 4) for stage in range(stages)
    }
    with pytest.raises(UserError, match="two or more of the letters L, C and R.*'LXR'"):
        world(rule="LXR")


@pytest.mark.slow
@pytest.mark.parametrize("model", ["q-learning", "value-iteration", "sr-td", "sr-mb", "context-sr"])
def test_the_tabular_kernels_agree_with_torch_here_too(model):
    config = configure(model, {"name": "w-maze", "light": True}, [{"explore": True}])
    (*fused, episodes), (*eager, expected) = (trained(config, 400, backend, size=8) for backend in ("fused", "torch"))
    assert episodes == expected and fused[0].successes.any()
    assert_same(snapshot(*fused), snapshot(*eager))
