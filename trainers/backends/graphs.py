"""Compiling a step, and repeating it at the least cost per call."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

_calls: list[Callable[[], Any]] = []


def _lower(graph: torch.fx.GraphModule, inputs: list[Any]) -> Callable[..., Any]:
    compiled: Callable[..., Any] = torch._inductor.compile(graph, inputs, {"size_asserts": False})
    return compiled


def _recording_backend(graph: torch.fx.GraphModule, inputs: list[Any]) -> Callable[..., Any]:
    compiled = _lower(graph, inputs)

    def call(*tensors: Any) -> Any:
        _calls.append(functools.partial(compiled, *tensors))
        return compiled(*tensors)

    return call


def _attributes(step: nn.Module) -> dict[str, object]:
    return {
        f"{path}.{name}": value
        for path, module in step.named_modules()
        for name, value in (vars(module) | module._buffers).items()
    }


def compile_and_run(step: nn.Module) -> Callable[[], None]:
    """Compile ``step()`` as one graph and run it once. Return a function that runs it again.

    That function calls the generated code on the same tensors, as a CUDA graph does. Going through ``torch.compile``
    each time would check every buffer's guards, which takes longer than stepping hundreds of agents.
    """
    _calls.clear()
    before = _attributes(step)
    # Every model, world and chunk size compiles the same function; by default torch gives up after eight.
    with torch._dynamo.config.patch(recompile_limit=256):
        torch.compile(type(step).forward, backend=_recording_backend, fullgraph=True, dynamic=False)(step)
    for name, value in _attributes(step).items():
        if value is not before.get(name):
            raise RuntimeError(f"the step assigns to {name}, but state must be in buffers that change in place")
    return _calls.pop()


def capture(block: Callable[[], None], device: torch.device) -> Callable[[], None]:
    """Return a way to repeat ``block``, without running it: on CUDA a graph's replay, elsewhere the block itself."""
    if device.type != "cuda":
        return block
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.device(device), torch.cuda.graph(graph):
        block()
    return graph.replay
