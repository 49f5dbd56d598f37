"""Writing Kaldi's tables."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.source import to_bytes
from kaldi_ev.files.text import encode_lines, read_keyed
from kaldi_ev.tables.matrices import encode_matrix, encode_vector
from kaldi_ev.tables.specifiers import parse_wspecifier
from kaldi_ev.util.arrays import Array


class TableWriter:
    """Writes entries to a wspecifier: an archive, an archive with its index, or the files that a script file lists."""

    def __init__(self, wspecifier: str, outputs: Outputs) -> None:
        self._spec = spec = parse_wspecifier(wspecifier)
        self.binary = spec.binary
        self._outputs = outputs
        self._written = 0
        self._archive = None if spec.archive is None else outputs.open(spec.archive)
        self._index = outputs.open(spec.script) if self._archive and spec.script is not None else None
        self._places = {} if self._archive else read_keyed(spec.script or "-")

    def write(self, key: str, pieces: Iterable[bytes]) -> None:
        """Write the entry `key`, from `pieces` that are encoded as `self.binary` says and have no binary mark."""
        if self._archive:
            write, head = self._archive, to_bytes(key) + b" "
        elif self._places.get(key):
            write, head = self._outputs.open(os.fsdecode(to_bytes(self._places[key]))), b""
        else:
            raise KaldiEvError(f"{self._spec.script} names no file for '{key}'")
        if self._index:
            self._index(to_bytes(f"{key} {self._spec.archive}:{self._written + len(head)}\n"))
        head += b"\0B" if self.binary else b""
        write(head)
        self._written += len(head)
        for piece in pieces:
            write(piece)
            self._written += len(piece)

    def write_floats(self, key: str, values: Array) -> None:
        """Write a matrix or a vector as the entry `key`, in single precision."""
        encode = encode_vector if values.ndim == 1 else encode_matrix
        self.write(key, [encode(values.astype(np.float32, copy=False), self.binary)])


def encode_indexed(matrices: Mapping[str, Array], path: Path) -> tuple[bytes, bytes]:
    """The bytes of a binary archive of `matrices` that will lie at `path`, and those of its script file."""
    archive, places = bytearray(), []
    for key, matrix in matrices.items():
        archive += to_bytes(key) + b" "
        places.append((key, f"{path}:{len(archive)}"))
        archive += b"\0B" + encode_matrix(matrix)
    return bytes(archive), encode_lines(places)
