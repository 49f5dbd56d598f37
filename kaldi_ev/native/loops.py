"""Calls into loops.c. Each function names the NumPy code that it stands in for, which runs where `library` is None."""

from __future__ import annotations

import ctypes
import importlib.util
import os
from typing import Any

import numpy as np

from kaldi_ev.util.arrays import Array

INTERFACE = 1
_LANES, _PANEL, _CHUNK = 8, 16, 96


def _load() -> tuple[ctypes.CDLL | None, str]:
    """The library, or why there is none."""
    if os.environ.get("KALDI_EV_KERNEL") == "numpy":
        return None, "KALDI_EV_KERNEL=numpy is set"
    spec = importlib.util.find_spec("kaldi_ev.native._loops")
    if not spec or not spec.origin:
        return None, "no C compiler built it when kaldi_ev was installed"
    try:
        found = ctypes.CDLL(spec.origin)
    except OSError as error:
        return None, str(error)
    if found.interface() != INTERFACE:
        return None, f"{spec.origin} is of another release; install kaldi_ev again"
    if not found.usable():
        return None, "this processor lacks AVX2 or FMA"
    found.sum_mixtures.restype = ctypes.c_double
    return found, ""


library, why_not = _load()


def _call(name: str, *arguments: Array | int | float | None) -> Any:
    def passed(value: Array | int | float | None) -> Any:
        if isinstance(value, np.ndarray):
            return ctypes.c_void_p(value.ctypes.data)
        return value if value is None else ctypes.c_double(value) if isinstance(value, float) else ctypes.c_int64(value)

    return getattr(library, name)(*map(passed, arguments))


def _floats(values: Array) -> Array:
    return np.ascontiguousarray(values, np.float32)


def _indices(values: Array, limit: int) -> Array:
    """The loops trust their indices, so none gets past here that is out of range."""
    values = np.ascontiguousarray(values, np.int32)
    if len(values) and values.view(np.uint32).max() >= limit:
        raise IndexError(f"an index is outside 0 to {limit - 1}")
    return values


def _panels(expanded: Array, width: int) -> Array:
    """(panels, width, _PANEL): frames lie across the lanes of a vector, so that a mixture is summed lane by lane."""
    padded = np.zeros((-(-len(expanded) // _PANEL) * _PANEL, width), np.float32)
    padded[: len(expanded)] = expanded
    return _floats(padded.reshape(-1, _PANEL, width).swapaxes(1, 2))


def score_pdfs(table: Array, starts: Array, expanded: Array) -> Array:
    """`PdfScorer`: (T, P)."""
    pdfs, width = len(starts) - 1, table.shape[1]
    frames = _panels(expanded, width)
    scratch = np.empty((max(_CHUNK, np.diff(starts).max()), _PANEL), np.float32)
    out = np.empty((pdfs, len(frames) * _PANEL), np.float32)
    _call("score_pdfs", _floats(table), width, starts.astype(np.int64), pdfs, frames, len(frames), scratch, out)
    return out.T[: len(expanded)]


def select_gaussians(table: Array, expanded: Array, most: int, beam: float) -> tuple[Array, Array]:
    """`gselect.best_gaussians`."""
    frames, count = _panels(expanded, table.shape[1]), len(expanded)
    sizes, scratch = np.zeros(len(frames) * _PANEL, np.int64), np.empty((len(table), _PANEL), np.float32)
    kept, chosen = (np.empty((len(sizes), most), kind) for kind in (np.float32, np.int32))
    _call(
        "select_gaussians", _floats(table), *table.shape, frames, len(frames), most, beam, scratch, kept, chosen, sizes
    )
    return sizes[:count], chosen[:count][np.arange(most) < sizes[:count, None]]


def dot_rows(left: Array, of_left: Array, right: Array, of_right: Array) -> Array:
    """`rows.dot_rows`."""
    out = np.empty(len(of_left), np.float32)
    sides = _floats(left), _indices(of_left, len(left)), _floats(right), _indices(of_right, len(right))
    _call("dot_rows", *sides, len(out), left.shape[1], out)
    return out


def add_rows(rows: Array, source: Array, weights: Array, target: Array, size: int) -> Array:
    """`rows.add_rows`."""
    out = np.zeros((size, rows.shape[1]), np.float32)
    entries = _indices(source, len(rows)), _floats(weights), _indices(target, size)
    _call("add_rows", _floats(rows), *entries, len(weights), rows.shape[1], out)
    return out


def sum_short_rows(rows: Array, source: Array, weights: Array) -> Array:
    """`rows.sum_rows`, for contiguous rows of 16-bit integers."""
    out = np.zeros(rows.shape[1], np.float32)
    _call("sum_short_rows", rows, _indices(source, len(rows)), _floats(weights), len(weights), rows.shape[1], out)
    return out


def sum_mixtures(
    table: Array, scored: Array, points: Array, entries: tuple[Array, Array, Array, Array], precisions: Array | None
) -> tuple[Array, Array, float]:
    """`pdf_post._sum_mixtures`, for entries of a frame, a first row of `table`, a number of rows and a mass."""
    (frame, start, sizes, mass), dim = entries, points.shape[1] - 1
    sums = np.zeros((len(table), dim + 1), np.float32)
    weighted = np.zeros((0 if precisions is None else len(points), dim), np.float32)
    scratch = np.zeros(sizes.max(initial=0) + _LANES, np.float32)
    _indices(start + sizes, len(table) + 1)
    log_like = _call(
        "sum_mixtures",
        *(_floats(table), _floats(scored), _floats(points), dim),
        *(_indices(frame, len(points)), _indices(start, len(table)), sizes.astype(np.int32), _floats(mass), len(mass)),
        *(None if precisions is None else _floats(precisions), scratch, sums, weighted),
    )
    return sums, weighted, log_like


def _packed(name: str, codes: Array, scales: Array, gaussians: Array, *rest: Array) -> None:
    _call(name, codes, scales, *codes.shape[1:], _indices(gaussians, len(codes)), len(gaussians), *rest)


def expand_packed(codes: Array, scales: Array, gaussians: Array, weights: Array) -> Array:
    """`PackedBasis.expand`, with the padding of both axes."""
    out, padded = np.zeros((len(gaussians), codes.shape[2]), np.float32), np.zeros(scales.shape[1], np.float32)
    padded[: len(weights)] = weights
    _packed("expand_packed", codes, scales, gaussians, padded, out)
    return out


def project_packed(codes: Array, scales: Array, gaussians: Array, values: Array) -> Array:
    """`PackedBasis.project`, likewise."""
    out, padded = np.zeros((scales.shape[1], _LANES), np.float32), np.zeros((len(values), codes.shape[2]), np.float32)
    padded[:, : values.shape[1]] = values
    _packed("project_packed", codes, scales, gaussians, padded, out)
    return out.sum(axis=1, dtype=np.float64)


def unpack(codes: Array, scales: Array, gaussians: Array) -> Array:
    """`PackedBasis.rows`, transposed and likewise."""
    out = np.empty((len(gaussians), scales.shape[1], codes.shape[2]), np.float32)
    _packed("unpack", codes, scales, gaussians, out)
    return out


def sweep_rows(spreads: Array, centres: Array, frames: float, inverse: Array, transform: Array) -> None:
    """`fmllr_solver._sweep`. `transform` is contiguous, and in double precision."""
    dim, (spreads, centres, inverse) = (
        len(transform),
        (np.ascontiguousarray(a, float) for a in (spreads, centres, inverse)),
    )
    _call("sweep_rows", spreads, centres, dim, float(frames), np.empty(2 * dim + 1), inverse, transform)
