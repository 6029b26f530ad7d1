"""``torch.cuda`` for one stand-in card."""

import itertools
from contextlib import contextmanager, nullcontext
from types import SimpleNamespace

import torch

from tests.stand_in.tensors import METER, tree_leaves, tree_map
from torchsr.trainers.train.backends import graphs

_handles = itertools.count(1)


class Stream:
    def __init__(self, device=None):
        self.device, self.cuda_stream = device, next(_handles)


STREAMS = [Stream()]  # the last is the current one


@contextmanager
def _on_stream(stream):
    depth = len(STREAMS)
    STREAMS.append(stream)
    try:
        yield
    finally:
        del STREAMS[depth:]


class Graph:
    """Replays the captured operations on the same memory. Whatever came from the host stays as it was then."""

    def __init__(self):
        self.operations, self.before = [], []

    def record(self, operator, args, kwargs, on_host):
        args, kwargs = tree_map(lambda leaf: leaf.clone() if id(leaf) in on_host else leaf, (args, kwargs))
        for place, argument in enumerate(operator._schema.arguments):
            if argument.alias_info and argument.alias_info.is_write:
                written = args[place] if place < len(args) else kwargs[argument.name]
                self.before.append((written, written.clone()))
        result = operator(*args, **kwargs)
        self.operations.append((operator, args, kwargs, result))
        return result

    def undo(self):
        """Capturing runs nothing."""
        while self.before:
            written, old = self.before.pop()
            written.copy_(old)

    def replay(self):
        METER.counts["replays"] += 1
        for operator, args, kwargs, kept in self.operations:
            for old, new in zip(tree_leaves(kept), tree_leaves(operator(*args, **kwargs)), strict=True):
                if old is not new:
                    old.copy_(new)


@contextmanager
def _capturing(graph, pool=None, stream=None):
    assert stream is not None and stream.device is not None, "torch's own stream for capturing may be another card's"
    STREAMS.append(stream)
    METER.recording = graph
    try:
        yield
    finally:
        METER.recording = None
        graph.undo()
    STREAMS.pop()  # as in torch, not after a failure


def _uncompiled(step):
    """Inductor cannot make code for these tensors. ``test_generated_code.py`` has what it makes for a CPU."""
    step()
    return graphs.Compiled(step.forward, repr([(name, buffer.shape) for name, buffer in step.named_buffers()]))


def install(patch):
    replacements = {
        "_lazy_init": lambda: None,
        "device_count": lambda: 1,
        "current_device": lambda: 0,
        "device": lambda device: nullcontext(),
        "synchronize": lambda device=None: METER.wait("synchronize"),
        "empty_cache": lambda: None,
        "memory_allocated": lambda device=None: METER.held,
        "mem_get_info": lambda device=None: (METER.capacity - METER.held, METER.capacity),
        "get_device_name": lambda device=None: "Stand-in",
        "get_device_capability": lambda device=None: (9, 0),
        "get_device_properties": lambda device=None: SimpleNamespace(multi_processor_count=1, total_memory=0),
        "Stream": Stream,
        "stream": _on_stream,
        "current_stream": lambda device=None: STREAMS[-1],
        "graph_pool_handle": lambda: next(_handles),
        "CUDAGraph": Graph,
        "graph": _capturing,
    }
    for name, replacement in replacements.items():
        patch.setattr(torch.cuda, name, replacement)
    patch.setattr(graphs, "compile_and_run", _uncompiled)
