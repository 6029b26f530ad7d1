"""Compiling a step, and repeating it at the least cost per call."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
import torch.compiler.config
from torch import nn


class Compiled(NamedTuple):
    run: Callable[[], Any]
    source: str
    """Its operations and their shapes, which tell it from any other step."""


_calls: list[Compiled] = []


def _lower(graph: torch.fx.GraphModule, inputs: list[Any]) -> Callable[..., Any]:
    # Moving a read of a table past a custom op that changes it would cost a copy of the whole table.
    reorders = not any(getattr(node.target, "namespace", None) == "torchsr" for node in graph.graph.nodes)
    options = {"size_asserts": False, "reorder_for_locality": reorders}
    compiled: Callable[..., Any] = torch._inductor.compile(graph, inputs, options)
    return compiled


def _recording_backend(graph: torch.fx.GraphModule, inputs: list[Any]) -> Callable[..., Any]:
    source = graph.code + repr([(tensor.shape, tensor.dtype) for tensor in inputs if isinstance(tensor, torch.Tensor)])
    compiled = _lower(graph, inputs)

    def call(*tensors: Any) -> Any:
        _calls.append(Compiled(functools.partial(compiled, *tensors), source))
        return compiled(*tensors)

    return call


def _attributes(step: nn.Module) -> dict[str, object]:
    return {
        f"{path}.{name}": value
        for path, module in step.named_modules()
        for name, value in (vars(module) | module._buffers | module._parameters).items()
    }


def compile_and_run(step: nn.Module) -> Compiled:
    """Compile ``step()`` as one graph and run it once. Return a function that runs it again, and its source.

    That function calls the generated code on the same tensors, as a CUDA graph does. Going through ``torch.compile``
    each time would check every buffer's guards, which takes longer than stepping hundreds of agents.
    """
    _calls.clear()
    before = _attributes(step)
    # Every model, world and chunk size compiles the same function; by default torch gives up after eight.
    # Torch's cache on disk does not tell processors apart, and code for wider vectors would read out of bounds.
    tag = f"{torch.compiler.config.cache_key_tag}{torch.backends.cpu.get_cpu_capability()}"
    with torch._dynamo.config.patch(recompile_limit=256), torch.compiler.config.patch(cache_key_tag=tag):  # type: ignore[attr-defined]
        torch.compile(type(step).forward, backend=_recording_backend, fullgraph=True, dynamic=False)(step)
    for name, value in _attributes(step).items():
        if value is not before.get(name):
            raise RuntimeError(f"the step assigns to {name}, but state must be in buffers that change in place")
    return _calls.pop()


def capture(step: Callable[[], None], lengths: Sequence[int], device: torch.device) -> dict[int, Callable[[], None]]:
    """Return, for each length, the replay of a CUDA graph of so many steps. Nothing is run."""
    replays, pool = {}, torch.cuda.graph_pool_handle()  # a step keeps no temporary, so they can share their memory
    # A capture that fails leaves its own stream as the current one.
    with torch.cuda.device(device), torch.cuda.stream(torch.cuda.current_stream(device)):
        stream = torch.cuda.Stream(device)  # torch's default for capturing belongs to the first card that used it
        for length in lengths:
            graph = torch.cuda.CUDAGraph()
            with torch.cuda.graph(graph, pool=pool, stream=stream):
                for _ in range(length):
                    step()
            replays[length] = graph.replay
    return replays
