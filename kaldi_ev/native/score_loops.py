"""Calls into scoring.c, the compiled loops that score many Gaussians. They need `loops.library`.

A `table` is a `Gmm.score_table`, `starts` is `Gmm.starts`, and `expanded` has frames after `gmm.expand`.
"""

import numpy as np

from kaldi_ev.native import loops
from kaldi_ev.native.loops import floats
from kaldi_ev.util.arrays import Array

_CHUNK = 96  # as in scoring.c
lanes = loops.library.usable_lanes() if loops.library else 8  # floats in a vector: 16 with AVX-512


def _call(name: str, *arguments: Array | int | float) -> None:
    loops.call(f"wide_{name}" if lanes == 16 else name, *arguments)


def _aligned(*shape: int) -> Array:
    """An empty array of floats that starts on a cache line, so that no vector in it lies across two."""
    count = int(np.prod(shape))
    room = np.empty(count + 16, np.float32)
    return room[-room.ctypes.data % 64 // 4 :][:count].reshape(shape)


def _panels(expanded: Array) -> Array:
    """The frames in zero-padded groups of two vectors, each transposed: (panels, width, frames in a panel)."""
    (count, width), size = expanded.shape, 2 * lanes
    padded = np.zeros((-(-count // size) * size, width), np.float32)
    padded[:count] = expanded
    panels = _aligned(len(padded) // size, width, size)
    panels[:] = padded.reshape(-1, size, width).swapaxes(1, 2)
    return panels


def score_pdfs(table: Array, starts: Array, expanded: Array) -> Array:
    """The log-likelihoods (T, P) of all the pdfs. Stands in for `PdfScorer._by_tiles`."""
    pdfs, frames = len(starts) - 1, _panels(expanded)
    scratch = _aligned(max(_CHUNK, np.diff(starts).max()), 2 * lanes)
    out = np.empty((len(frames) * 2 * lanes, pdfs), np.float32)
    _call("score_pdfs", floats(table), table.shape[1], starts, pdfs, frames, len(frames), scratch, out)
    return out[: len(expanded)]


def _empty_lists(frames: int, most: int) -> tuple[Array, Array, Array]:
    """Room for each frame's best scores, for their Gaussians, and for their number."""
    return np.zeros((frames, most), np.float32), np.empty((frames, most), np.int32), np.zeros(frames, np.int64)


def select_gaussians(table: Array, expanded: Array, most: int, beam: float) -> tuple[Array, Array]:
    """Each frame's best Gaussians: at most `most`, within `beam` of the best. Stands in for `gselect.best_gaussians`.

    Returns how many each frame keeps, and the Gaussians of one frame after another, the best first.
    """
    frames, count, scratch = _panels(expanded), len(expanded), _aligned(len(table), 2 * lanes)
    _, chosen, sizes = lists = _empty_lists(len(frames) * 2 * lanes, most)
    _call("select_gaussians", floats(table), *table.shape, frames, len(frames), most, beam, scratch, *lists)
    return sizes[:count], chosen[:count][np.arange(most) < sizes[:count, None]]


def _call_on_shortlist(
    name: str, table: Array, starts: Array, expanded: Array, rough: Array, least: Array, *rest: Array | int | float
) -> None:
    count, width = expanded.shape
    scratch = _aligned(width * 2 * lanes + count * (np.diff(starts).max() + lanes))
    model = floats(table), width, starts, len(starts) - 1
    _call(name, *model, floats(expanded), count, rough, floats(least), scratch, *rest)


def score_shortlist(table: Array, starts: Array, expanded: Array, rough: Array, least: Array) -> None:
    """Put the pdf's log-likelihood in place of each `rough` score (T, P) that reaches its frame's `least` (T).

    `rough` must be contiguous and in single precision. Stands in for the NumPy of `ShortlistScorer`.
    """
    _call_on_shortlist("score_shortlist", table, starts, expanded, rough, least)


def select_from_shortlist(
    table: Array, starts: Array, expanded: Array, rough: Array, least: Array, most: int, beam: float
) -> tuple[Array, Array]:
    """As `select_gaussians`, but only among the pdfs that `score_shortlist` would score."""
    kept, chosen, sizes = lists = _empty_lists(len(expanded), most)
    _call_on_shortlist("select_from_shortlist", table, starts, expanded, rough, least, most, beam, *lists)
    keep = (np.arange(most) < sizes[:, None]) & (kept >= kept[:, :1] - beam)
    return keep.sum(axis=1), chosen[keep]
