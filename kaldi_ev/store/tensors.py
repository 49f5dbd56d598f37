"""Our own files: named arrays and a JSON header, in the safetensors format, with checksums."""

import contextlib
import json
import math
import mmap
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import writing
from kaldi_ev.util.arrays import Array

SI, SAT = "plain", "residual"  # what stored keys call the si and the sat part of a file
_DTYPES = {"F16": "<f2", "F32": "<f4", "F64": "<f8", "I32": "<i4", "I64": "<i8", "U32": "<u4", "U16": "<u2", "U8": "u1"}
_MAX_HEADER = 100_000_000
QUICK_CHECK_BYTES = 1 << 27  # a larger array is mapped unread, so that a job starts at once


def _checksum(array: Array) -> int:
    return zlib.crc32(array.reshape(-1).view(np.uint8).data)


def _save_arguments(kind: str, version: int, header: dict[str, Any], arrays: dict[str, Array]) -> dict[str, Any]:
    arrays = {name: np.ascontiguousarray(array) for name, array in arrays.items()}
    checksums = {name: _checksum(array) for name, array in arrays.items()}
    header = header | {"kind": kind, "version": version, "crc32": checksums}
    # One metadata key: safetensors orders several at random, and the same input must give the same bytes.
    return {"tensor_dict": arrays, "metadata": {"kaldi_ev": json.dumps(header, sort_keys=True)}}


def encode(kind: str, version: int, header: dict[str, Any], arrays: dict[str, Array]) -> bytes:
    """The bytes of a file that holds `arrays`, and `header` with the `kind`, the `version` and the checksums added."""
    from safetensors.numpy import save

    return save(**_save_arguments(kind, version, header, arrays))


def store(path: Path, staged: Path, kind: str, version: int, header: dict[str, Any], arrays: dict[str, Array]) -> None:
    """Write the file that `encode` describes into `staged`, the scratch file of `path`."""
    from safetensors import SafetensorError
    from safetensors.numpy import save_file

    with writing(path):
        staged.touch()
    mode = staged.stat().st_mode
    try:
        save_file(filename=str(staged), **_save_arguments(kind, version, header, arrays))
    except SafetensorError as error:
        raise KaldiEvError(f"cannot write {path}: {error}") from None
    staged.chmod(mode)  # the user's umask decides who may read it, not the library


@contextlib.contextmanager
def damage_reported(name: object) -> Iterator[None]:
    """A context for taking a decoded file apart: an error such as KeyError becomes "`name` is damaged"."""
    try:
        yield
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise KaldiEvError(f"{name} is damaged: {type(error).__name__}: {error}") from None


def decode(
    data: Any, name: object, kind: str, newest: int, check_all: bool = True
) -> tuple[dict[str, Any], dict[str, Array]]:
    """The header and the arrays in the bytes `data`, which must be of this `kind` and of a version up to `newest`.

    The arrays are views of `data`; safetensors' own reader would copy them.
    """
    size = struct.unpack("<Q", data[:8])[0] if len(data) > 8 else 0
    if not 0 < size <= _MAX_HEADER or data[8:9] != b"{":
        raise KaldiEvError(f"{name} is {'empty or truncated, or ' if len(data) < 9 else ''}not {kind} of kaldi_ev")
    if len(data) < 8 + size:
        raise KaldiEvError(f"{name} is truncated, in its header")
    with damage_reported(name):
        entries = json.loads(bytes(data[8 : 8 + size]))
        header = json.loads(entries.pop("__metadata__", {}).get("kaldi_ev", "{}"))
        if header.get("kind") != kind:
            raise KaldiEvError(f"{name} is {header.get('kind', 'a foreign file')}, not {kind} of kaldi_ev")
        if not 1 <= header["version"] <= newest:
            raise KaldiEvError(f"{name} has format version {header['version']}; upgrade kaldi_ev to read it")
        arrays = {}
        for key, checksum in header["crc32"].items():
            entry = entries[key]
            dtype, (start, end) = np.dtype(_DTYPES[entry["dtype"]]), entry["data_offsets"]
            if 8 + size + end > len(data):
                raise KaldiEvError(f"{name} is truncated, in the entry '{key}'")
            array = np.frombuffer(data, dtype, math.prod(map(int, entry["shape"])), 8 + size + start)
            if (check_all or array.nbytes <= QUICK_CHECK_BYTES) and _checksum(array) != checksum:
                raise KaldiEvError(f"{name} is damaged: the entry '{key}' fails its checksum")
            arrays[key] = array.reshape(entry["shape"])
    return header, arrays


def mapped(path: Path) -> Any:
    """The file's bytes, mapped into memory and shared with other processes. A pipe or an empty file is simply read."""
    try:
        with path.open("rb") as file:
            if not path.is_file() or not path.stat().st_size:
                return file.read()
            return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    except OSError as error:
        raise KaldiEvError(f"cannot read {path}: {error.strerror}") from None
