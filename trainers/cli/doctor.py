"""``torchsr doctor``: what this machine has, what each model would run on, and whether that can be trusted."""

import platform
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import psutil
import torch

from torchsr.core import disk
from torchsr.core.backend import WORTH_COMPILING, find_device, without_kernel
from torchsr.core.errors import UserError
from torchsr.core.kernels.team import BLOCK, TEAMS
from torchsr.core.threads import cores
from torchsr.trainers.config import registry
from torchsr.trainers.config.resolve import USUAL_MODEL, Config, resolve
from torchsr.trainers.config.sources import gather
from torchsr.trainers.console import print_table
from torchsr.trainers.train.backends import cache, trial
from torchsr.trainers.train.backends.cuda import driver, first_contact, toolchain
from torchsr.trainers.train.backends.fused import FusedRunner
from torchsr.trainers.train.backends.stepped import SteppedRunner
from torchsr.trainers.train.backends.timing import Candidate
from torchsr.trainers.train.capacity import size_text
from torchsr.trainers.train.plan import make_plan

PASSED = "passed"


def devices() -> Iterator[tuple[str, str, str]]:
    yield "cpu", f"{platform.machine()}, {cores()} core(s)", size_text(psutil.virtual_memory().total)
    for number in range(torch.cuda.device_count()):
        card, memory = torch.device("cuda", number), torch.cuda.get_device_properties(number).total_memory
        yield str(card), f"{torch.cuda.get_device_name(card)}, {driver.architecture(card)}", size_text(memory)


def versions() -> dict[str, str]:
    found = {name: cache.version_of(name) or "not installed" for name in ("torchsr-neuro", *cache.PACKAGES)}
    return {"python": platform.python_version(), **found, "torch's CUDA": torch.version.cuda or "built without it"}


def _toolchain(device: torch.device) -> bool:
    """Print what builds CUDA kernels. Return False if that keeps them from this device."""
    capability = torch.cuda.get_device_capability(device) if device.type == "cuda" else None
    findings = toolchain.findings(capability)
    rows = [(part, version, problem or PASSED) for part, version, problem in findings]
    print_table("The compilers of CUDA kernels", ("part", "version", "result"), rows)
    return device.type != "cuda" or not any(finding.problem for finding in findings)


def _usual(model: str, device: torch.device) -> Config:
    return resolve(gather([{"model": model, "env": registry.usual_world(model), "device": str(device)}]))


def _lacking(config: Config) -> str | None:
    return without_kernel(config.env_class, config.model_class, config.model.beyond_kernel())


def _backend(config: Config, fuses_on_card: bool) -> tuple[str, str]:
    lacking = _lacking(config)
    if fuses_on_card and not lacking and config.model_name != USUAL_MODEL:  # timing all would take too long
        return "fused or compiled", "its first run times both"
    try:
        plan = make_plan(config)
    except UserError as error:
        return "none", str(error)
    if lacking and plan.backend == "torch":
        reason = f"{lacking} has no kernel, and under {WORTH_COMPILING:,} agent-steps do not repay compiling"
    elif lacking:
        reason = f"{lacking} has no kernel"
    elif plan.device.type == "cuda":
        reason = "it was timed as the quickest"
    else:
        reason = "it has a kernel"
    return str(Candidate(plan.backend, plan.team)), " ".join(plan.notices) or reason


def _card_checks(configs: dict[str, Config], device: torch.device, fuses: bool) -> Iterator[tuple[str, str]]:
    for model, config in configs.items():
        if fuses and not _lacking(config):
            for team in TEAMS if model == USUAL_MODEL else [BLOCK]:
                yield f"{model}, {Candidate('fused', team)}", first_contact.fault(config, device, team) or PASSED
    notices: list[str] = []
    env, agent = configs["sr-td"].build(0, first_contact.AGENTS)
    with torch.cuda.device(device):
        SteppedRunner(env.to(device), agent.to(device), "compiled", notices.append).advance(0, 1)
    yield "sr-td, compiled as a graph", " ".join(notices) or PASSED


def _cpu_check(config: Config) -> Iterator[tuple[str, str]]:
    try:
        with ThreadPoolExecutor(1) as pool:
            first_contact.check(config, torch.device("cpu"), lambda env, agent: FusedRunner(env, agent, pool, 1))
    except Exception as error:
        yield "sr-td, fused", trial.reason(error)
    else:
        yield "sr-td, fused", PASSED


def doctor(name: str | None) -> bool:
    """Print the report for a device, by default the GPU if there is one. Return whether every check passed."""
    device = find_device(name or ("cuda" if torch.cuda.device_count() else "cpu"))
    print_table("Devices", ("device", "kind", "memory"), devices())
    print_table("Versions", ("package", "version"), versions().items())
    builds = _toolchain(device)
    configs = {model: _usual(model, device) for model in registry.MODELS}
    rows = [
        (model, config.env_name, *_backend(config, builds and device.type == "cuda"))
        for model, config in configs.items()
    ]
    print_table(f"Backends on {device}, with default settings", ("model", "world", "backend", "why"), rows)
    checks = dict(_card_checks(configs, device, builds) if device.type == "cuda" else _cpu_check(configs["sr-td"]))
    print_table(f"Checks beside the Module on {device}", ("code", "result"), checks.items())
    if device.type == "cuda":
        print(f"Other worlds, teams and graphs are checked when a run first needs them. Passes are in {disk.folder()}")
    elif not torch.cuda.device_count():
        print("torch sees no GPU, so the checks of CUDA kernels and graphs were not run.")
    return builds and set(checks.values()) == {PASSED}
