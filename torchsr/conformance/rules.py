"""Each rule raises if a config's model or world breaks it. All moves are forced, so rounding cannot part two runs."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from os import PathLike
from unittest import mock

import torch

from torchsr.conformance.driving import GpuRules, advance, assert_same, snapshot, trained, transitions
from torchsr.core.backend import without_kernel
from torchsr.core.env import Env
from torchsr.core.population import tensor_bytes
from torchsr.core.roles import Agent
from torchsr.trainers.config.resolve import Config, resolve
from torchsr.trainers.config.sources import Overrides, gather
from torchsr.trainers.store.checkpoint import state_of
from torchsr.trainers.train.backends import graphs
from torchsr.trainers.train.backends.cuda import first_contact
from torchsr.trainers.train.backends.fused import FusedRunner
from torchsr.trainers.train.backends.stepped import Step
from torchsr.trainers.train.plan import agent_bytes

ANY_WORLD = [{"explore": True, "steps": 40, "max_steps": 9}, {"rest": True, "steps": 2}, {"explore": True, "steps": 30}]
STEPS = 170  # past the end of the protocols
SMALL_MAZE = {"maze": "S...\n.##.\n...G\n"}


def agent_k_is_the_same_in_a_population_of_any_size(config: Config) -> None:
    spaces = config.build(0, 1, None)[0].spaces
    sizes = sorted({1, spaces.actions, spaces.states if 0 < spaces.states <= 128 else 1})
    env, agent, episodes = trained(config, 70, size=sizes[-1] + 2)
    assert episodes[0], "no episode ended"
    assert any(not torch.equal(state[0], state[1]) for state in snapshot(env, agent).values()), "two agents are alike"
    for size in sizes:
        own_env, own, own_episodes = trained(config, 70, size=size, first=2)
        assert own_episodes == episodes[2 : 2 + size], f"its episodes differ in a population of {size}"
        assert_same(snapshot(own_env, own), snapshot(env, agent, slice(2, 2 + size)))


def state_changes_in_place_stays_finite_and_freezes_at_the_protocols_end(config: Config) -> None:
    env, agent = config.build(0, 3)
    before = state_of(env, agent)
    advance(env, agent, STEPS)
    for name, tensor in state_of(env, agent).items():
        assert tensor.data_ptr() == before[name].data_ptr(), f"{name} was replaced, and not changed in place"
        assert tensor.shape[:1] == (3,), f"the first axis of {name} is not the agent"
        assert tensor.isfinite().all(), f"{name} is not finite"
    final = snapshot(env, agent)
    assert advance(env, agent, 5) == [[], [], []]
    assert_same(snapshot(env, agent), final, 0)


def acting_changes_nothing_and_picks_an_available_action(config: Config) -> None:
    env, agent = config.build(0, 16)
    for _ in transitions(env, agent, 12):
        before, seen = snapshot(env, agent), env.observe()
        action = agent.act(seen)
        assert (action.isfinite() if env.spaces.arena else seen.available.gather(1, action[:, None])).all()
        assert torch.equal(action, agent.act(seen)), "it acts on random numbers that are not from population.stream"
        assert_same(snapshot(env, agent), before, 0)


def episodes_end_in_one_way_and_go_on_from_where_they_were(config: Config) -> None:
    steps = list(transitions(*config.build(0, 8), 60))
    assert any((step.terminated | step.truncated).any() for step in steps), "no episode ended"
    for step, following in itertools.pairwise(steps):
        assert not (step.terminated & step.truncated).any()
        going_on = step.online & ~step.terminated & ~step.truncated
        assert torch.equal(step.next_observation.state[going_on], following.observation.state[going_on])


def the_state_dict_is_the_whole_state(config: Config) -> None:
    env, agent, _ = trained(config, 31)
    new_env, new_agent = config.build(0, 4)
    new_env.load_state_dict(env.state_dict())
    new_agent.load_state_dict(agent.state_dict())
    assert advance(new_env, new_agent, 40) == advance(env, agent, 40), "a restored copy has other episodes"
    assert_same(snapshot(new_env, new_agent), snapshot(env, agent), 0)


def memory_is_known_in_advance(config: Config) -> None:
    small, large = (sum(map(tensor_bytes, config.build(0, size))) for size in (2, 7))
    assert large - small == 5 * agent_bytes(config), "its tensors do not grow in step with the population"


def the_step_never_touches_the_host(config: Config) -> None:
    step = Step(*config.build(0, 3)).to("meta")
    with torch.no_grad(), GpuRules():
        step()


def the_step_compiles_as_one_graph(config: Config) -> None:
    torch._dynamo.reset()
    env, agent, episodes = trained(config, 70, "torch")
    with mock.patch.object(graphs, "_lower", torch._dynamo.lookup_backend("aot_eager")):  # code generation is slow
        compiled_env, compiled, compiled_episodes = trained(config, 70, "compiled")
    assert compiled_episodes == episodes, "compiled, it has other episodes"
    assert_same(snapshot(compiled_env, compiled), snapshot(env, agent))


def the_kernel_does_what_the_module_does(config: Config) -> None:
    with ThreadPoolExecutor(1) as pool:
        first_contact.check(config, torch.device("cpu"), lambda env, agent: FusedRunner(env, agent, pool, 1))


def _has_own_kernel(config: Config) -> bool:
    env, agent = config.env_class, config.model_class
    ours = all(str(role.kernel).startswith("torchsr.") for role in (env, agent))
    return not ours and not without_kernel(env, agent, config.model.beyond_kernel())


RULES = (
    agent_k_is_the_same_in_a_population_of_any_size,
    state_changes_in_place_stays_finite_and_freezes_at_the_protocols_end,
    acting_changes_nothing_and_picks_an_available_action,
    episodes_end_in_one_way_and_go_on_from_where_they_were,
    the_state_dict_is_the_whole_state,
    memory_is_known_in_advance,
)
GPU_RULES = (the_step_never_touches_the_host, the_step_compiles_as_one_graph)


def check(
    model: str | type[Agent] = "random",
    env: str | PathLike[str] | type[Env] | None = None,
    *,
    set: Overrides | None = None,
    gpu: bool = True,
) -> None:
    """Raise ``AssertionError``, naming every rule that the model or the world breaks.

    The default world is a small maze. ``gpu`` adds the proofs that the step is fit for a GPU, which need none.
    A kernel of your own is run beside its Module.
    """
    config = resolve(gather([{"model": model, "env": env or SMALL_MAZE, "protocol": ANY_WORLD}], set or ()))
    broken: list[tuple[str, Exception]] = []
    rules = [*RULES, *(GPU_RULES if gpu and not config.env_class.steps_on_host else ())]
    for rule in rules + [the_kernel_does_what_the_module_does] * _has_own_kernel(config):
        try:
            rule(config)
        except Exception as error:  # in the user's own code, as often as not
            broken.append((rule.__name__.replace("_", " "), error))
    if broken:
        lines = [f"- {rule}: {type(error).__name__}: {' '.join(str(error).split())[:400]}" for rule, error in broken]
        raise AssertionError("\n".join(["These rules are broken:", *lines])) from broken[0][1]
