"""The PTX machine, on small kernels written by hand."""

import shutil

import numpy as np
import pytest

from torchsr.benchmarks.ptx.machine import ORDERS, Fault, Machine

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")

# %own is the address of this thread's number in global memory, %slot that in shared memory, and %half its half-warp.
KERNEL = """.version 8.0
.extern .shared .align 16 .b8 chip[];
FUNCTIONS
.visible .entry test(.param .u64 numbers)
{
    .local .align 4 .b8 depot[8];
    ld.param.u64 %base, [numbers];
    mov.u32 %t, %tid.x;
    mad.wide.u32 %own, %t, 4, %base;
    mad.lo.s32 %slot, %t, 4, chip;
    xor.b32 %next, %slot, 4;
    and.b32 %first, %t, 16;
    shl.b32 %half, 65535, %first;
    setp.eq.s32 %leads, %t, 0;
    BODY
    ret;
}
"""
KEEP = "st.global.u32 [%own], %x;"
SWAP = "st.shared.u32 [%slot], %t; BARRIER ld.shared.u32 %x, [%next];" + KEEP
THREAD = np.arange(64)


def run(body, blocks=1, order="random", functions="", **options):
    numbers = np.zeros(64, np.int32)
    machine = Machine(KERNEL.replace("BODY", body).replace("FUNCTIONS", functions))
    region = numbers.ctypes.data, numbers.ctypes.data + numbers.nbytes
    counts = machine.launch([region[0]], blocks, 64, 256, [region], order, **options)
    return numbers, counts, machine


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("barrier", ["bar.sync 0;", "bar.warp.sync %half;"])
def test_threads_exchange_numbers_across_a_barrier(barrier, order):
    assert np.array_equal(run(SWAP.replace("BARRIER", barrier), order=order)[0], THREAD ^ 1)


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("shfl.sync.bfly.b32 %x|%p, %t, 5, 4127, %half;", THREAD ^ 5),
        ("shfl.sync.idx.b32 %x, %t, 3, 4127, %half;", THREAD // 16 * 16 + 3),
        ("shfl.sync.up.b32 %x, %t, 2, 4096, %half;", np.where(THREAD % 16 < 2, THREAD, THREAD - 2)),
        ("shfl.sync.down.b32 %x, %t, 2, 31, -1;", np.where(THREAD % 32 < 30, THREAD + 2, THREAD)),
        ("vote.sync.ballot.b32 %x, !%leads, %half;", np.repeat([65534, -65536, 65535, -65536], 16)),
        ("vote.sync.any.pred %p, %leads, %half; selp.u32 %x, 1, 0, %p;", THREAD < 16),
        ("vote.sync.all.pred %p, !%leads, -1; selp.u32 %x, 1, 0, %p;", THREAD >= 32),
        ("bar.red.popc.u32 %x, 0, !%leads;", 63),
        ("bar.red.or.pred %p, 0, %leads; selp.u32 %x, 1, 0, %p;", 1),
        ("barrier.red.and.pred %p, 0, %leads; selp.u32 %x, 1, 2, %p;", 2),
        ("red.global.add.u32 [%base], %t; bar.sync 0; ld.u32 %x, [%base]; bar.sync 0;", 2016),
        ("atom.max.s32 %old, [%base], %t; bar.sync 0; ld.u32 %x, [%base]; bar.sync 0;", 63),
        ("mov.u64 %a, depot; cvta.local.u64 %b, %a; st.u32 [%b+4], %t; ld.local.u32 %x, [%a+4];", THREAD),
        ("cvt.u64.u32 %a, %slot; cvta.shared.u64 %b, %a; st.u32 [%b], %t; ld.shared.u32 %x, [%slot];", THREAD),
        ("cvt.u64.u32 %a, %t; add.s64 %b, %a, chip; st.shared.u8 [%b], %t; ld.shared.u8 %x, [%b];", THREAD),
        ("mov.u32 %x, 7; @!%leads mov.u32 %x, 8;", 7 + (THREAD > 0)),
        ("bfe.s32 %x, %t, 1, 2;", (THREAD >> 1 & 1) - (THREAD >> 1 & 2)),
        ("add.cc.u32 %low, %t, -32; addc.u32 %x, 0, 0;", THREAD >= 32),
        ("mul.ftz.f32 %x, 0f00800000, 0f3F000000;", 0),
        ("mul.f32 %x, 0f00800000, 0f3F000000;", 0x00400000),
        ("add.rm.f32 %x, 0f3F800000, 0fA0000000;", 0x3F7FFFFF),
        ("cvt.rzi.s32.f32 %x, 0f7F000000;", 2**31 - 1),
    ],
)
def test_an_instruction_gives_what_the_manual_says(body, expected):
    assert (run(body + KEEP)[0] == expected).all()


def test_a_function_is_called_and_its_instructions_are_counted_for_each_thread():
    double = """.func (.param .b32 result) double(.param .b32 given)
    { ld.param.u32 %x, [given]; add.s32 %x, %x, %x; st.param.b32 [result+0], %x; ret; }"""
    call = """@%leads bra $skip; { .param .b32 a; .param .b32 b; st.param.b32 [a+0], %t;
    call.uni (b), double, (a); ld.param.b32 %x, [b+0]; } $skip:"""
    numbers, counts, machine = run(call + KEEP, functions=double)
    assert np.array_equal(numbers, 2 * THREAD)
    assert counts.tolist() == [[9] + [14] * 63]
    assert sum(spot.instructions for spot in machine.profile()) == 14


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(
    ("body", "problem"),
    [
        ("ld.global.v2.u32 {%x, %y}, [%own];", "misaligned"),
        ("ld.global.u32 %x, [%own+4];", "out of bounds in global memory, in thread 63"),
        ("ld.shared.u32 %x, [%slot+4];", "out of bounds in shared"),
        ("st.local.u32 [depot+8], %t;", "out of bounds in local"),
        ("cvta.shared.u64 %a, chip; ld.shared.u32 %x, [%a];", "out of bounds in shared"),
        ("st.global.u32 [%base], %t;", "a race with a write"),
        (SWAP.replace("BARRIER", ""), "a race"),
        (SWAP.replace("BARRIER", "shfl.sync.bfly.b32 %y, %t, 1, 31, -1;"), "a race"),
        ("xor.b32 %next, %slot, 64;" + SWAP.replace("BARRIER", "bar.warp.sync %half;"), "a race"),
        ("xor.b32 %next, %slot, 128;" + SWAP.replace("BARRIER", "bar.warp.sync -1;"), "a race"),
        ("ld.u32 %x, [%base]; bar.warp.sync -1; @%leads st.u8 [%base+1], %t;", "a race"),
        ("red.global.add.u32 [%base], 1; ld.u32 %x, [%base];", "a race"),
        ("@%leads bra $own; bar.sync 0; ret; $own: bar.sync 0;", "a divergent barrier"),
        ("@%leads bra $own; bar.warp.sync %half; ret; $own: bar.warp.sync %half;", "a divergent barrier"),
        ("@%leads ret; bar.sync 0;", "a deadlock"),
        ("selp.u32 %mask, -1, %half, %leads; bar.warp.sync %mask;", "a deadlock"),
        ("bar.warp.sync 65535;", "not in its own mask"),
        ("shfl.sync.bfly.b32 %x, %t, 16, 31, %half;", "outside its mask"),
        ("div.u32 %x, 1, %t;", "division by zero"),
        ("$again: bra $again;", "does not end"),
    ],
)
def test_a_fault_is_found_in_every_order_and_its_line_is_named(body, problem, order):
    with pytest.raises(Fault, match=f"{problem}.* at line 15 "):
        run(body, order=order, most_jumps=1000)


def test_no_barrier_orders_two_blocks():
    body = "bar.sync 0; st.global.u32 [%own], %t; bar.sync 0;"
    run(body)
    with pytest.raises(Fault, match="a race with a write"):
        run(body, blocks=2)


def test_the_random_order_depends_on_the_seed_alone():
    ticket = "atom.shared.add.u32 %x, [chip], 1;" + KEEP
    first, again, other = (run(ticket, seed=seed)[0].tolist() for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize("body", ["redux.sync.add.s32 %x, %t, -1;", "add.sat.s32 %x, %t, %t;", "mov.u32 %x, %tid.y;"])
def test_an_unknown_instruction_is_an_error(body):
    with pytest.raises(NotImplementedError):
        run(body)
