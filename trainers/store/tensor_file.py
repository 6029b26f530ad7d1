"""Writing a safetensors file a piece at a time. The library's own writer needs every tensor on the host at once."""

import json
import math
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import torch
from torch import Tensor

PIECE_BYTES = 8 << 20
LARGEST_CRC = 2**32 - 1
HEADER_SPARE = 64  # bytes, for a checksum of the metadata, whose number of digits is not known beforehand
TYPES = {
    torch.bool: "BOOL",
    torch.uint8: "U8",
    torch.int8: "I8",
    torch.uint16: "U16",
    torch.int16: "I16",
    torch.uint32: "U32",
    torch.int32: "I32",
    torch.uint64: "U64",
    torch.int64: "I64",
    torch.float16: "F16",
    torch.bfloat16: "BF16",
    torch.float32: "F32",
    torch.float64: "F64",
    torch.complex64: "C64",
}


def bytes_of(tensor: Tensor) -> memoryview:
    flat = tensor.detach().cpu().contiguous().as_strided([tensor.numel()], [1])
    return flat.view(torch.uint8).numpy().data


def _pieces(tensor: Tensor) -> Iterator[Tensor]:
    if tensor.nbytes <= PIECE_BYTES:
        yield tensor
    elif len(tensor) == 1:
        yield from _pieces(tensor[0])
    else:
        for rows in tensor.split(max(PIECE_BYTES // tensor[0].nbytes, 1)):
            yield from _pieces(rows)


def _header(tensors: Mapping[str, Tensor], metadata: dict[str, str]) -> bytes:
    entries: dict[str, object] = {"__metadata__": metadata}
    offset = 0
    for name, tensor in tensors.items():
        end = offset + tensor.nbytes
        entries[name] = {"dtype": TYPES[tensor.dtype], "shape": list(tensor.shape), "data_offsets": [offset, end]}
        offset = end
    return json.dumps(entries, separators=(",", ":")).encode()


def save_file(tensors: Mapping[str, Tensor], path: Path, describe: Callable[[dict[str, int]], dict[str, str]]) -> None:
    """Write tensors from any device. ``describe`` is given each one's CRC-32, and returns the file's metadata."""
    tensors = dict(sorted(tensors.items(), key=lambda item: -item[1].itemsize))  # which aligns them all
    checks = dict.fromkeys(tensors, LARGEST_CRC)
    header_size = 8 * math.ceil((len(_header(tensors, describe(checks))) + HEADER_SPARE) / 8)
    with path.open("wb") as file:
        file.write(header_size.to_bytes(8, "little"))
        file.seek(8 + header_size)
        for name, tensor in tensors.items():
            checks[name] = 0
            if not tensor.numel():
                continue
            for piece in _pieces(tensor):
                data = bytes_of(piece)
                checks[name] = zlib.crc32(data, checks[name])
                file.write(data)
        header = _header(tensors, describe(checks))
        assert len(header) <= header_size
        file.seek(8)
        file.write(header.ljust(header_size))
