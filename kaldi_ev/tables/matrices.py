"""Kaldi's matrices, vectors and integer vectors, binary and text."""

import io
import re
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files import limits
from kaldi_ev.files.inputs import read_object
from kaldi_ev.files.source import ByteSource, shown
from kaldi_ev.util.arrays import Array

SIZED_INT = np.dtype([("size", "i1"), ("value", "<i4")])  # a binary integer follows a byte with its size
_UNCOMPRESSED = {b"FM ": "<f4", b"DM ": "<f8", b"FV ": "<f4", b"DV ": "<f8"}
_COMPRESSED = {b"CM": 1, b"CM2": 2, b"CM3": 1}  # bytes an element


def describe(source: ByteSource) -> str:
    """A few words on what seems to come next in `source`, for a message about the wrong file. Consumes nothing."""
    head = source.peek(24)
    if head[:3] in _UNCOMPRESSED or head.startswith(b"CM"):
        return "a vector" if head[1:2] == b"V" else "a matrix"
    if source.binary and head[:1] == b"\4":
        return "an alignment or posteriors"
    if head.startswith(b"PKL"):
        return "a Python pickle, which is never loaded"
    if head.lstrip().startswith((b"<TransitionModel>", b"<DIMENSION>")):
        return "a model"
    return shown(head) if head else "the end of the file, which is truncated"


def parse_numbers(source: ByteSource, words: list[bytes], dtype: type) -> Array:
    """The numbers that `words` spell, as an array of np.int32 or of a floating-point type."""
    try:
        with np.errstate(over="ignore"):
            return np.array(list(map(int if dtype is np.int32 else float, words)), np.float64).astype(dtype)
    except (ValueError, OverflowError):
        kind, pattern = ("integers", rb"[-+]?\d{1,9}") if dtype is np.int32 else ("numbers", rb"[-+.\deE]+")
        bad = next((word for word in words if not re.fullmatch(pattern, word)), words[0])
        source.fail(f"expected {kind}, found {shown(bad)}")


def checked_shape(source: ByteSource, rows: int, columns: int) -> tuple[int, int]:
    """Return (`rows`, `columns`), or raise KaldiEvError in the name of `source` if that is negative or too large."""
    source.within(rows, "rows", limits.MAX_ROWS)
    source.within(columns, "columns", limits.MAX_COLUMNS)
    source.within(rows * columns, "elements", limits.MAX_ELEMENTS)
    return rows, columns


def read_matrix(source: ByteSource) -> Array:
    """Read a matrix, perhaps read-only, in its stored precision. A compressed one becomes float32, and text float64."""
    if not source.binary and source.peek(3) != b"PKL":  # a pickle is refused below, by name
        rows = [words for line in re.split(rb"[\n;]", source.bracketed()) if (words := line.split())]
        if len({len(row) for row in rows}) > 1:
            source.fail("the rows of a text matrix differ in length")
        values = parse_numbers(source, [word for row in rows for word in row], np.float64)
        return values.reshape(len(rows), len(rows[0]) if rows else 0)
    kind = source.peek(4).split(b" ")[0]
    if kind in _COMPRESSED:
        return _read_compressed(source, kind)
    if kind not in (b"FM", b"DM"):
        source.fail(f"expected a matrix, found {describe(source)}")
    dtype = np.dtype(_UNCOMPRESSED.get(source.read(3)))
    shape = checked_shape(source, source.integer(), source.integer())
    return np.frombuffer(source.read(shape[0] * shape[1] * dtype.itemsize), dtype).reshape(shape)


def _read_compressed(source: ByteSource, kind: bytes) -> Array:
    """Read a compressed matrix, which kaldiio decompresses.

    kaldiio is handed one whole, checked entry, and never the stream: there it would unpickle an entry, miss a failed
    pipe, and misread short or truncated entries.
    """
    from kaldiio.matio import read_matrix_or_vector

    header = source.read(len(kind) + 17)
    rows, columns = checked_shape(source, *struct.unpack("<ii", header[-8:]))
    if rows * columns == 0:
        if source.peek(4) == bytes(4):  # Kaldi writes an empty one with its whole header structure
            source.read(4)
        return np.zeros((0, 0), np.float32)
    body = source.read(rows * columns * _COMPRESSED[kind] + (8 * columns if kind == b"CM" else 0))
    with np.errstate(all="ignore"):
        return np.ascontiguousarray(read_matrix_or_vector(io.BytesIO(b"\0B" + header + body)), np.float32)


def read_vector(source: ByteSource) -> Array:
    """Read a vector, perhaps read-only, in its stored precision. Text becomes float64."""
    if not source.binary:
        return parse_numbers(source, source.bracketed().split(), np.float64)
    if source.peek(3) not in (b"FV ", b"DV "):
        source.fail(f"expected a vector, found {describe(source)}")
    dtype = np.dtype(_UNCOMPRESSED[source.read(3)])
    return np.frombuffer(source.read(source.count("elements", limits.MAX_ELEMENTS) * dtype.itemsize), dtype)


def read_integers(source: ByteSource) -> Array:
    """Read a vector of int32, such as one entry of a table of alignments. In text it is the rest of the line."""
    if not source.binary:
        words = source.line().split()
        if b"[" in words:
            source.fail("expected an alignment, found posteriors or a matrix; check --input")
        source.within(max(map(len, words), default=0), "digits in a number", 9)
        return parse_numbers(source, words, np.int32)
    if source.peek(1) != b"\4":
        source.fail(f"expected an alignment, found {describe(source)}")
    items = np.frombuffer(source.read(5 * source.count("frames", limits.MAX_ROWS)), SIZED_INT)
    if (items["size"] != 4).any() or source.peek(1) == b"\4":
        source.fail("expected an alignment, found posteriors or damaged data; check --input")
    return items["value"].copy()


def load_matrix(path: Path) -> Array:
    """Read a file that holds one matrix, such as final.mat. NaN or infinity in it is an error."""
    matrix = read_object(path, read_matrix)
    if not np.isfinite(matrix).all():
        raise KaldiEvError(f"{path}: the matrix holds NaN or infinity")
    return matrix


def encode_integer(value: int, binary: bool = True) -> bytes:
    """An integer as Kaldi writes it, in binary or text."""
    return struct.pack("<bi", 4, value) if binary else b"%d " % value


def _stored(values: Array) -> tuple[bytes, Array]:
    """The letter of the precision that Kaldi stores `values` in, and the values in it."""
    letter, dtype = (b"D", "<f8") if values.dtype == np.float64 else (b"F", "<f4")
    return letter, np.ascontiguousarray(values, dtype)


def _text_row(values: Array) -> bytes:
    """Numbers as text, always with a decimal point: kaldiio takes a first number without one for an integer."""
    return " ".join([f"{value:#.9g}" for value in values.tolist()]).encode()


def encode_vector(vector: Array, binary: bool = True) -> bytes:
    """A vector as Kaldi writes it, without the binary mark. In binary, float64 stays, and all else is float32."""
    if not binary:
        return b" [ " + _text_row(vector) + b" ]\n"
    letter, vector = _stored(vector)
    return letter + b"V " + encode_integer(len(vector)) + vector.tobytes()


def encode_matrix(matrix: Array, binary: bool = True) -> bytes:
    """A matrix as Kaldi writes it, without the binary mark. In binary, float64 stays, and all else is float32."""
    return b"".join(encode_rows([matrix], len(matrix), binary))


def encode_rows(pieces: Iterable[Array], rows: int, binary: bool) -> Iterator[bytes]:
    """Yield the bytes of a matrix of so many `rows`, from one or more consecutive `pieces` of the same type."""
    for number, piece in enumerate(pieces):
        letter, piece = _stored(piece)
        if number == 0:
            yield letter + b"M " + encode_integer(rows) + encode_integer(piece.shape[1]) if binary else b" ["
        yield piece.tobytes() if binary else b"".join(b"\n  " + _text_row(row) + b" " for row in piece)
    if not binary:
        yield b"]\n"


def encode_integers(values: Array) -> bytes:
    """A vector of integers, such as an alignment, in Kaldi's binary form without the binary mark."""
    items = np.empty(len(values), SIZED_INT)
    items["size"], items["value"] = 4, values
    return encode_integer(len(values)) + items.tobytes()
