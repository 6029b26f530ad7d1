"""CUDA's driver, for fused kernels. It runs their real PTX on the PTX machine, in a random interleaving.

A kernel may touch only the tensors that are on the card.
"""

import ctypes
import functools
import itertools

from tests.stand_in.runtime import STREAMS
from tests.stand_in.tensors import METER
from torchsr.benchmarks.ptx.runner import machine_for
from torchsr.trainers.train.backends.cuda import compiler

SHARED_BYTES_UNASKED = 48 << 10


class Driver:
    def __init__(self):
        self.seeds = itertools.count()
        self.shared_limits = {}

    def cuDeviceGet(self, number):
        return number

    def cuDeviceGetAttribute(self, attribute, card):
        assert attribute.name == "CU_DEVICE_ATTRIBUTE_KERNEL_EXEC_TIMEOUT" and card == 0
        return 0

    def cuModuleLoadData(self, ptx):
        return machine_for(ptx)

    def cuModuleGetFunction(self, machine, name):
        assert name == compiler.ENTRY.encode()
        return machine

    def cuFuncSetAttribute(self, machine, attribute, value):
        assert attribute.name == "CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES"
        self.shared_limits[machine] = value

    def cuLaunchKernel(self, machine, blocks, grid_y, grid_z, threads, block_y, block_z, shared, stream, given, extra):
        assert (grid_y, grid_z, block_y, block_z, extra) == (1, 1, 1, 1, 0)
        assert stream == STREAMS[-1].cuda_stream, "the launch is not on torch's stream"
        assert shared <= self.shared_limits.get(machine, SHARED_BYTES_UNASKED), "it has not asked for so much"
        METER.counts["fused launches"] += 1
        pointers = (ctypes.POINTER(ctypes.c_int64) * len(machine.assembly.parameters)).from_address(given)
        regions = [(address, address + size) for address, size in METER.storages.copy().items()]
        machine.launch([word[0] for word in pointers], blocks, threads, shared, regions, "random", next(self.seeds))


def install(patch):
    from cuda.bindings import driver

    def succeeding(call, *arguments):
        return driver.CUresult.CUDA_SUCCESS, call(*arguments)

    patch.setattr(compiler.Program, "code", compiler.Program.ptx)
    stand_in = Driver()
    for name in (name for name in vars(Driver) if name.startswith("cu")):
        patch.setattr(driver, name, functools.partial(succeeding, getattr(stand_in, name)))
