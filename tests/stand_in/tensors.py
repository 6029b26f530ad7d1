"""Tensors that say they are on cuda:0. They refuse what CUDA refuses, and count launches, waits and bytes."""

import weakref
from collections import Counter

import torch
from torch.utils._device import _device_constructors

CUDA = torch.device("cuda", 0)
INDEXED = {"index", "index_put", "index_put_", "_index_put_impl_"}
PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm", "baddbmm"}
WAITING = {"_local_scalar_dense", "nonzero", "masked_select", "bincount", "equal", "allclose", "_linalg_check_errors"}


class Meter:
    def __init__(self):
        self.counts, self.storages, self.held, self.peak = Counter(), {}, 0, 0
        self.capacity = 80 << 30
        self.recording = None  # the operations of a graph that is being captured

    def wait(self, what):
        if self.recording is not None:
            raise RuntimeError(f"{what}: operation not permitted when stream is capturing")
        self.counts["waits"] += 1

    def hold(self, storage):
        if (address := storage.data_ptr()) not in self.storages and storage.nbytes():
            self.storages[address] = storage.nbytes()
            self.held += storage.nbytes()
            self.peak = max(self.peak, self.held)
            weakref.finalize(storage, self._free, address, storage.nbytes())
            if self.held > self.capacity:
                raise torch.OutOfMemoryError("CUDA out of memory.")

    def _free(self, address, size):
        self.storages.pop(address, None)
        self.held -= size


METER = Meter()


class OnCard(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, real):
        layout = {"strides": real.stride(), "storage_offset": real.storage_offset(), "dtype": real.dtype}
        made = torch.Tensor._make_wrapper_subclass(cls, real.shape, device=CUDA, **layout)
        made.real_tensor = real
        METER.hold(real.untyped_storage())
        return made

    def tolist(self):
        METER.wait("tolist")
        return self.real_tensor.tolist()

    def numpy(self, force=False):
        if not force:
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        return self.cpu().numpy(force=True)

    def data_ptr(self):
        return self.real_tensor.data_ptr()

    def new_tensor(self, data, dtype=None):
        return torch.tensor(data, dtype=dtype or self.dtype).to(CUDA)

    def __setitem__(self, index, value):
        if not isinstance(value, torch.Tensor):
            value = self.new_full((), value) if isinstance(value, int | float) else self.new_tensor(value)
        super().__setitem__(_indices(index), value)

    def __getitem__(self, index):
        return super().__getitem__(_indices(index))

    def requires_grad_(self, as_parameter=None):
        """``nn.Parameter`` passes an argument, and wants the same class back. An agent learns on detached weights."""
        return Tracked(self.real_tensor.requires_grad_()) if as_parameter is None else self

    def __repr__(self):
        return f"OnCard({self.real_tensor})"

    def __deepcopy__(self, memo):
        return torch.nn.Parameter(self.clone()) if isinstance(self, torch.nn.Parameter) else self.clone()

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return run(operator, args, kwargs or {})


class Tracked(OnCard):
    """What gradients flow through. Autograd would ask for a real card, so it is given the real tensors."""

    @classmethod
    def __torch_function__(cls, function, types, args=(), kwargs=None):
        with torch._C.DisableTorchFunctionSubclass():
            if getattr(function, "__self__", None) is torch.Tensor.device:
                return CUDA
            tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
            _refuse_what_cuda_would(
                "index" if "getitem" in function.__name__ else function.__name__.strip("_"), args, tensors
            )
            args, kwargs = tree_map(lambda leaf: getattr(leaf, "real_tensor", leaf), (args, kwargs or {}))

            def wrap(leaf):
                return (Tracked if leaf.requires_grad else OnCard)(leaf) if isinstance(leaf, torch.Tensor) else leaf

            return tree_map(wrap, function(*args, **kwargs))


def tree_map(change, tree):
    """torch's own would take most of the stand-in's time."""
    if isinstance(tree, dict):
        return {key: tree_map(change, part) for key, part in tree.items()}
    if isinstance(tree, list | tuple) and not isinstance(tree, torch.Size):
        return type(tree)([tree_map(change, part) for part in tree])
    return change(tree)


def tree_leaves(tree):
    tree_map((leaves := []).append, tree)
    return leaves


def _indices(index):
    """torch would make a list's tensor on the card behind our back."""
    if isinstance(index, tuple):
        return tuple(map(_indices, index))
    return torch.tensor(index) if isinstance(index, list) else index


def _refuse_what_cuda_would(name, args, tensors):
    if name in INDEXED:
        if not isinstance(args[0], OnCard):
            raise RuntimeError(f"{name}: indices should be on the same device as the indexed tensor")
        tensors = [args[0], *args[2:3]]
    mixed = any(not isinstance(tensor, OnCard) and tensor.dim() for tensor in tensors)
    if mixed or (name.endswith("_") and not isinstance(args[0], OnCard)):
        raise RuntimeError(f"{name}: Expected all tensors to be on the same device")
    if name in PRODUCTS and not tensors[0].is_floating_point():
        raise RuntimeError(f"{name} is not implemented on CUDA for {tensors[0].dtype}")


def run(operator, args, kwargs):
    name = operator.__name__.partition(".")[0]
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    if tensors and name not in ("copy_", "_to_copy"):
        _refuse_what_cuda_would(name, args, tensors)
    wanted = kwargs.get("device")
    on_card = isinstance(args[0], OnCard) if name == "copy_" else wanted is None or wanted.type == "cuda"
    masked = name in INDEXED and any(index is not None and index.dtype == torch.bool for index in args[1])
    uploads = name in ("copy_", "_to_copy") and not isinstance(tensors[-1], OnCard) and tensors[-1].dim()
    if name in WAITING or masked or uploads or not on_card:
        METER.wait(name)
    launches = not (operator.is_view or "empty" in name or name == "_unsafe_view")
    METER.counts["launches"] += launches and METER.recording is None

    given = {id(getattr(tensor, "real_tensor", tensor)): tensor for tensor in tensors}
    args, kwargs = tree_map(lambda leaf: leaf.real_tensor if isinstance(leaf, OnCard) else leaf, (args, kwargs))
    kwargs = kwargs if wanted is None else kwargs | {"device": torch.device("cpu")}
    if launches and METER.recording is not None:
        result = METER.recording.record(operator, args, kwargs, {id(t) for t in tensors if not isinstance(t, OnCard)})
    else:
        result = operator(*args, **kwargs)

    def wrap(leaf):
        if isinstance(leaf, torch.Tensor) and operator._schema.is_mutable and id(leaf) in given:
            return given[id(leaf)]
        return OnCard(leaf) if isinstance(leaf, torch.Tensor) and on_card else leaf

    return tree_map(wrap, result)


def install(patch):
    """Make ``device="cuda"`` give such tensors, in any thread. Return what keeps that so until it is destroyed."""
    library = torch.library.Library("aten", "IMPL")
    for name in ("empty.memory_format", "empty_strided", "arange.start_step", "eye.m", "linspace"):
        packet, _, overload = name.partition(".")
        operator = getattr(getattr(torch.ops.aten, packet), overload or "default")
        library.impl(name, lambda *args, operator=operator, **kwargs: run(operator, args, kwargs), "CUDA")
    for name, first in (("arange", (0,)), ("arange.start", ())):
        library.impl(name, lambda *ends, first=first, **kwargs: torch.arange(*first, *ends, 1, **kwargs), "CUDA")
    library.impl("eye", lambda size, **kwargs: torch.eye(size, size, **kwargs), "CUDA")
    _device_constructors()  # which remembers the functions that it first finds
    for name in ("tensor", "as_tensor"):

        def by_way_of_the_host(data, dtype=None, device=None, make=getattr(torch, name), **options):  # noqa: B008
            if device is None or torch.device(device).type != "cuda":
                return make(data, dtype=dtype, device=device, **options)
            return make(data, dtype=dtype, **options).to(device)

        patch.setattr(torch, name, by_way_of_the_host)

    def apply(cls, *args, real=torch.autograd.Function.apply.__func__, **kwargs):
        if any(isinstance(argument, Tracked) for argument in args):
            return Tracked.__torch_function__(real, (), (cls, *args))
        return real(cls, *args, **kwargs)

    patch.setattr(torch.autograd.Function, "apply", classmethod(apply))
    patch.setattr(torch.__future__, "_overwrite_module_params_on_conversion", True)
    return library
