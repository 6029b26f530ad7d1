"""Building ``machine.c`` for the forms of instruction that a module uses, and loading it."""

import ctypes
import hashlib
import os
import platform
import subprocess
import tempfile
from pathlib import Path

from torchsr.benchmarks.ptx.assembly import Form
from torchsr.benchmarks.ptx.translation import to_c
from torchsr.core import disk

HERE = Path(__file__).parent
FLAGS = ["-O2", "-shared", "-fPIC", "-fwrapv", "-fno-strict-aliasing", "-ffp-contract=off", "-fno-math-errno"]
if platform.machine() == "x86_64":
    FLAGS.append("-mfma")


class Launch(ctypes.Structure):
    """As in ``threads.h``."""

    _fields_ = [
        (name, ctypes.c_uint64)
        for name in (
            "table",
            "instructions",
            "regions",
            "region_count",
            "files",
            "file_bytes",
            "local_bytes",
            "shared_bytes",
            "threads",
            "order",
            "seed",
            "most_jumps",
        )
    ]


class Report(ctypes.Structure):
    """``Fault`` in ``threads.h``."""

    _fields_ = [
        ("problem", ctypes.c_char_p),
        ("thread", ctypes.c_int64),
        ("instruction", ctypes.c_int64),
        ("other_instruction", ctypes.c_int64),
    ]


def load(forms: list[Form]) -> ctypes.CDLL:
    code = to_c(forms)
    runtime = [file.read_text("utf-8") for file in sorted(HERE.glob("*.[ch]"))]
    name = hashlib.sha256(repr((code, runtime, FLAGS, platform.machine())).encode()).hexdigest()[:32] + ".so"
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder, name)
        if content := disk.read(name):
            built.write_bytes(content)
        else:
            Path(folder, "forms.h").write_text(code, "utf-8")
            compiler = os.environ.get("CC", "cc")
            subprocess.run([compiler, *FLAGS, "-I", folder, HERE / "machine.c", "-o", built, "-lm"], check=True)
            disk.write(name, built.read_bytes())
        library = ctypes.CDLL(str(built))
    library.run_block.restype = ctypes.POINTER(Report)
    return library
