import json
import shutil
import zlib
from types import SimpleNamespace

import pytest
import torch
from safetensors import safe_open

import torchsr
from tests.helpers import configure
from torchsr.trainers.store import tensor_file
from torchsr.trainers.train.plan import agent_bytes


def test_the_library_reads_what_is_written_in_small_pieces(tmp_path, monkeypatch):
    tensors = {str(kind): torch.arange(15).view(3, 5).to(kind) for kind in tensor_file.TYPES}
    tensors |= {"scalar": torch.tensor(2.5), "empty": torch.zeros(3, 0), "turned": torch.rand(40, 7, 2).transpose(0, 2)}
    tensors |= {"column": torch.rand(1, 3)[:, 1], "é": torch.nn.Parameter(torch.rand(2, 99))}
    fetched, cpu = [], torch.Tensor.cpu
    monkeypatch.setattr(tensor_file, "PIECE_BYTES", 64)
    monkeypatch.setattr(torch.Tensor, "cpu", lambda tensor: fetched.append(tensor.nbytes) or cpu(tensor))
    tensor_file.save_file(tensors, tmp_path / "file", lambda checks: {"checks": json.dumps(checks)})
    assert max(fetched) <= 64 and sum(fetched) == sum(tensor.nbytes for tensor in tensors.values())
    with safe_open(tmp_path / "file", "pt") as file:
        checks = json.loads(file.metadata()["checks"])
        for name, tensor in tensors.items():
            read = file.get_tensor(name)
            assert (read.dtype, read.shape, read.tolist()) == (tensor.dtype, tensor.shape, tensor.tolist())
            assert checks[name] == (zlib.crc32(tensor_file.bytes_of(read)) if read.numel() else 0)


@pytest.mark.usefixtures("undrawn")
def test_chunks_shrink_to_leave_the_disk_room_for_a_checkpoints_twin(home, monkeypatch):
    free = int(1.6 * 40 * agent_bytes(configure()))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=free))
    assert torchsr.train(env="room.txt", agents=40, steps=5, progress=False).config["chunk"] == 10
