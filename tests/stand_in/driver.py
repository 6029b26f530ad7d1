"""CUDA's driver, for fused loops: the code that numba-cuda makes for a card is compiled for this processor instead.

So the entry point, numba-cuda's own translation of the rules, the packed arguments and the launch are the real ones.
A launch runs its threads one at a time, in a shuffled order.
"""

import ctypes
import random
import re

import llvmlite.binding as llvm
import torch

from tests.stand_in.runtime import STREAMS
from tests.stand_in.tensors import METER
from torchsr.trainers.train.backends.cuda import compiler, runner

_shuffler = random.Random(0)
REGISTERS = ("ctaid", "ntid", "tid")
VECTOR_ACCESS = re.compile(r"(?m)^.*(?:load|store) <16 x float>.*, (?:<16 x float>\*|ptr) (%\S+), align 16$")
HARNESS = """
@misaligned = global i64 0
define void @check_alignment(ptr %address) {
  %number = ptrtoint ptr %address to i64
  %low = and i64 %number, 15
  %old = load i64, ptr @misaligned
  %new = or i64 %old, %low
  store i64 %new, ptr @misaligned
  ret void
}
"""


def _machine():
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.initialize_native_asmparser()
    cpu, features = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    return llvm.Target.from_default_triple().create_target_machine(cpu, features, opt=1, jit=True)


def _for_this_processor(text):
    text = re.sub(r"(?m)^(target |!nvvm.annotations).*$", "", text).replace('"=l,0"', '"=r,0"')
    text = text.replace("llvm.nvvm.read.ptx.sreg.", "read.").replace('@"__nv_', '@"')
    text = re.sub(r'@"isnan[fd]"', lambda found: '@"__isnanf"' if "nanf" in found[0] else '@"__isnan"', text)
    text = VECTOR_ACCESS.sub(r"  call void @check_alignment(ptr \1)\n\g<0>", text)
    return llvm.parse_assembly(text + "\ndeclare void @check_alignment(ptr)\n")


def _harness(words):
    """Return ``thread(parameters, ctaid, ntid, tid)``, which reads the parameters as cuLaunchKernel does."""
    lines = [HARNESS, f"declare void @{compiler.ENTRY}({', '.join(['i64'] * words)})"]
    for name in REGISTERS:
        lines += [f"@{name} = global i32 0", f"define i32 @read.{name}.x() {{ %n = load i32, ptr @{name} ret i32 %n }}"]
    lines += [f"define i64 @thread(ptr %parameters, {', '.join(f'i32 %{name}' for name in REGISTERS)}) {{"]
    lines += [f"store i32 %{name}, ptr @{name}" for name in REGISTERS] + ["store i64 0, ptr @misaligned"]
    for n in range(words):
        lines += [f"%s{n} = getelementptr ptr, ptr %parameters, i64 {n}", f"%p{n} = load ptr, ptr %s{n}"]
        lines += [f"%w{n} = load i64, ptr %p{n}"]
    lines += [f"call void @{compiler.ENTRY}({', '.join(f'i64 %w{n}' for n in range(words))})"]
    return llvm.parse_assembly("\n".join([*lines, "%bad = load i64, ptr @misaligned", "ret i64 %bad }"]))


def _build(program, architecture):
    assert architecture == "sm_00"
    module, machine = _harness(sum(program.words)), _machine()
    for text in program.modules():
        module.link_in(_for_this_processor(text))
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    for function in module.functions:
        if not function.is_declaration and function.name != "thread":
            function.linkage = "internal"
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=1))
    builder.getModulePassManager().run(module, builder)
    return compiler.Binary(machine.emit_object(module), 0, 0)


def _load(code):
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine


def _function(engine, name):
    assert name == compiler.ENTRY.encode()
    kind = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, *[ctypes.c_int32] * 3)
    return engine, kind(engine.get_function_address("thread"))


def launch(function, blocks, grid_y, grid_z, size, block_y, block_z, shared, stream, parameters, extra):
    assert (grid_y, grid_z, block_y, block_z, shared, extra) == (1, 1, 1, 1, 0, 0) and 1 <= size <= 1024
    assert stream == STREAMS[-1].cuda_stream, "the launch is not on torch's stream"
    METER.counts["fused launches"] += 1
    torch.set_flush_denormal(True)
    try:
        for number in _shuffler.sample(range(blocks * size), blocks * size):
            if function[1](parameters, number // size, size, number % size):
                raise RuntimeError("misaligned address")
    finally:
        torch.set_flush_denormal(False)


def install(patch):
    from cuda.bindings import driver

    def on_card(tensor, view=runner.device_array):
        assert tensor.is_cuda or not on_card.strict, "a kernel is given a tensor on the host"
        return view(tensor)

    def start(self, env, agent, start=runner.CudaRunner.__init__):
        on_card.strict = True
        try:
            start(self, env, agent)
        finally:
            on_card.strict = False

    on_card.strict = False
    patch.setattr(runner, "device_array", on_card)
    patch.setattr(runner.CudaRunner, "__init__", start)
    patch.setattr(compiler.Program, "build", _build)
    calls = {"cuModuleLoadData": _load, "cuModuleGetFunction": _function, "cuLaunchKernel": lambda *all: launch(*all)}
    for name, call in calls.items():
        patch.setattr(driver, name, lambda *arguments, call=call: (driver.CUresult.CUDA_SUCCESS, call(*arguments)))
