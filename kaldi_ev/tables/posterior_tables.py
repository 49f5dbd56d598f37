"""Entries of Kaldi's tables of alignments, posteriors and Gaussian posteriors."""

import re

import numpy as np

from kaldi_ev.files import limits
from kaldi_ev.files.source import ByteSource
from kaldi_ev.stats.posteriors import Posteriors
from kaldi_ev.tables.matrices import SIZED_INT, describe, parse_numbers, read_integers, read_vector
from kaldi_ev.util.arrays import Array, ranges

_WRONG_KIND = "expected posteriors, found an alignment or something else; check --input (post, ali or gpost)"


def read_alignment(source: ByteSource) -> Posteriors:
    """Read one utterance's alignment, as posteriors of weight 1 over transition-ids."""
    return Posteriors.from_alignment(read_integers(source))


def read_posteriors(source: ByteSource) -> Posteriors:
    """Read one utterance's posteriors, binary or text. Their labels are left as they are in the file."""
    sizes, label, weight = _binary_posteriors(source) if source.binary else _text_posteriors(source)
    return Posteriors(len(sizes), np.repeat(np.arange(len(sizes)), sizes), label, weight)


def _text_posteriors(source: ByteSource) -> tuple[Array, Array, Array]:
    """Read text posteriors: each frame's number of entries, and all the entries' labels and weights."""
    line = source.line()
    pieces = re.split(rb"\[([^][]*)\]", line)
    if b"".join(pieces[::2]).strip():
        source.fail("truncated, or a matrix in place of posteriors" if b"[" in line else _WRONG_KIND)
    frames = [piece.split() for piece in pieces[1::2]]
    if any(len(frame) % 2 for frame in frames):
        source.fail(_WRONG_KIND)
    words = [word for frame in frames for word in frame]
    source.within(max(map(len, words[::2]), default=0), "digits in a number", 9)
    sizes = np.array([len(frame) // 2 for frame in frames], np.int64)
    return sizes, parse_numbers(source, words[::2], np.int32), parse_numbers(source, words[1::2], np.float32)


def _frame_count(source: ByteSource) -> int:
    if source.binary and source.peek(1) != b"\4":
        source.fail(f"expected posteriors, found {describe(source)}")
    return source.count("frames", limits.MAX_ROWS)


def _binary_posteriors(source: ByteSource) -> tuple[Array, Array, Array]:
    """Read binary posteriors: each frame's number of entries, and all the entries' labels and weights.

    Every number takes five bytes, so the utterance is one array once the frames' counts are found.
    """
    frames = _frame_count(source)
    starts: list[int] = []  # where each frame's count of entries is, in numbers from the first
    end, wanted = 0, 10 * frames
    while len(starts) < frames:
        data = source.peek(5 * wanted)
        items = np.frombuffer(data, SIZED_INT, len(data) // 5)
        not_ints = np.flatnonzero(items["size"] != 4)
        usable = int(not_ints[0]) if len(not_ints) else len(items)
        steps = (1 + 2 * np.abs(items["value"][:usable].astype(np.int64))).data
        for _ in range(frames - len(starts)):
            if end >= usable:
                break
            starts.append(end)
            end += steps[end]
        if end > usable and len(not_ints) and items["size"][usable] == 8:
            return _double_posteriors(source, frames)
        if (len(starts) < frames or end > usable) and usable < wanted:
            source.fail(_WRONG_KIND if len(not_ints) else f"truncated, or else: {_WRONG_KIND}")
        wanted *= 2
    items = np.frombuffer(source.read(5 * end), SIZED_INT)
    sizes = items["value"][starts].astype(np.int64)
    if (items["size"] != 4).any() or (sizes < 0).any():
        source.fail(_WRONG_KIND)
    pairs = items["value"][ranges(np.array(starts, np.int64) + 1, 2 * sizes)]
    return sizes, pairs[::2], pairs[1::2].view(np.float32)


def _double_posteriors(source: ByteSource, frames: int) -> tuple[Array, Array, Array]:
    """Read binary posteriors with weights in double precision, one number at a time."""
    sizes, label, weight = [], [], []
    for _ in range(frames):
        sizes.append(source.count("entries in a frame"))
        for _ in range(sizes[-1]):
            label.append(source.integer())
            weight.append(source.real())
    with np.errstate(over="ignore"):
        return np.array(sizes, np.int64), np.array(label, np.int32), np.array(weight, np.float32)


def read_gaussian_posteriors(source: ByteSource) -> Posteriors:
    """Read one utterance's Gaussian posteriors over pdf-ids, as gmm-post-to-gpost writes them."""
    frames = _frame_count(source)
    frame, label, vectors = [], [], [np.zeros(0, np.float32)]
    for number in range(frames):
        for _ in range(source.count("entries in a frame")):
            frame.append(number)
            label.append(source.integer())
            if source.binary and source.peek(1) == b"\4":
                source.fail("expected Gaussian posteriors, found plain ones or an alignment; check --input")
            vectors.append(read_vector(source))
    sizes = np.array([len(vector) for vector in vectors[1:]], np.int64)
    with np.errstate(all="ignore"):
        values = np.concatenate(vectors).astype(np.float32)
        weight = np.bincount(np.repeat(np.arange(len(sizes)), sizes), values, len(sizes)).astype(np.float32)
    return Posteriors(frames, np.array(frame, np.int64), np.array(label, np.int32), weight, values, sizes)


READERS = {"post": read_posteriors, "ali": read_alignment, "gpost": read_gaussian_posteriors}  # by --input
