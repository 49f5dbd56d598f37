"""Entries of a script file that name part of a matrix, such as `feats.ark:17[300:499]`.

utils/data/subsegment_data_dir.sh writes many of these into one long recording, so each must cost no more than its rows.
"""

import io
import re
import struct
from collections.abc import Callable
from typing import Any

import numpy as np

from kaldi_ev.files.inputs import open_input
from kaldi_ev.files.source import ByteSource
from kaldi_ev.tables.matrices import checked_shape, encode_integer

_ROW_SLACK = 3  # Kaldi lets a row range overshoot by this much, for rounding in segment times
_ELEMENT_BYTES = {b"FM": 4, b"DM": 8, b"CM": 1, b"CM2": 2, b"CM3": 1}  # by the token of a binary matrix


class RangeReader:
    """Reads parts of matrices, and keeps the last matrix that it had to read whole."""

    def __init__(self, read: Callable[[ByteSource], Any]) -> None:
        self._read = read
        self._last: tuple[str, ByteSource, Any] | None = None

    def read(self, place: str, ranges: str) -> Any:
        """The part `ranges` of the matrix at the rxfilename `place`: rows (`3:5`), or rows and columns (`0:9,0:12`)."""
        if not self._last or self._last[0] != place:
            with open_input(place) as source:
                source.detect_binary()
                if source.is_file and source.binary and source.peek(4).split(b" ")[0] in _ELEMENT_BYTES:
                    return self._from_file(source, ranges)
                self._last = place, source, self._read(source)
        _, source, matrix = self._last
        if not isinstance(matrix, np.ndarray) or matrix.ndim != 2:
            source.fail(f"the range [{ranges}] needs a matrix")
        return matrix[_slices(source, ranges, *matrix.shape)].copy()

    def _from_file(self, source: ByteSource, ranges: str) -> Any:
        """Read only the wanted rows, as a stored matrix of their own, which the usual reader then decodes."""
        token = source.token()
        compressed = token.startswith(b"CM")
        scale = source.read(8) if compressed else b""
        shape = struct.unpack("<ii", source.read(8)) if compressed else (source.integer(), source.integer())
        num_rows, num_columns = checked_shape(source, *shape)
        rows, columns = _slices(source, ranges, num_rows, num_columns)
        start, stop, _ = rows.indices(num_rows)
        count = stop - start
        if compressed:
            pieces = [token, b" ", scale, struct.pack("<ii", count, num_columns)]
        else:
            pieces = [token, b" ", encode_integer(count), encode_integer(num_columns)]
        if token == b"CM":  # a header for each column, and then column after column
            pieces.append(source.read(8 * num_columns))
            runs, step = num_columns, 1
        else:
            runs, step = 1, num_columns * _ELEMENT_BYTES[token]
        for _ in range(runs):
            source.skip(start * step)
            pieces.append(source.read(count * step))
            source.skip((num_rows - stop) * step)
        stored = b"".join(pieces)
        part = ByteSource(io.BytesIO(stored), source.name, len(stored))
        part.binary = True
        return self._read(part)[:, columns]


def _slices(source: ByteSource, ranges: str, num_rows: int, num_columns: int) -> tuple[slice, slice]:
    """The rows and the columns that `ranges` names. Kaldi's ranges include their end."""
    parts, slices = ranges.split(","), []
    for part, size, slack in zip(parts, (num_rows, num_columns), (_ROW_SLACK, 0), strict=False):
        match = re.fullmatch(r"([0-9]{1,9}):([0-9]{1,9})", part.strip())
        if part == ":":
            slices.append(slice(None))
        elif match and int(match[1]) <= int(match[2]) < size + slack and int(match[1]) < size:
            slices.append(slice(int(match[1]), int(match[2]) + 1))
    if len(slices) != len(parts):
        source.fail(f"the range [{ranges}] does not fit a {num_rows} x {num_columns} matrix")
    return slices[0], slices[1] if slices[1:] else slice(None)
