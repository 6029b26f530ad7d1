"""Kernels made of interchangeable parts, such as an agent's memory and its head.

A part's Module names its ``kernel`` module. That module defines the part's ``Arrays`` and the functions on them.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any, TypeAlias

from numba import types
from numba.extending import intrinsic

Part: TypeAlias = Any
"""In an ``Arrays``, the type of a submodule that names its own kernel."""


def kernel_of(part: Any) -> ModuleType:
    return import_module(part.kernel)


@intrinsic
def module_of(_typing: Any, arrays: Any) -> Any:
    """Return the module that defines the class of ``arrays``. It is known when the kernel is compiled."""
    module = types.Module(sys.modules[arrays.instance_class.__module__])
    return module(arrays), lambda context, *_: context.get_dummy_value()
