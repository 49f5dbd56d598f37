"""Calls into loops.c, the compiled inner loops.

`library` is None if they cannot be used, and `why_not` then has the reason. Callers check it, and fall back on NumPy.
Each function here names the NumPy code that it stands in for.
"""

import ctypes
import importlib.util
import os
from typing import Any

import numpy as np

from kaldi_ev.util.arrays import Array

INTERFACE = 2  # as interface() in loops.c: raise both when a signature changes
_LANES = 8  # as in loops.c


def _load() -> tuple[ctypes.CDLL | None, str]:
    """The compiled library and an empty string, or None and the reason why it cannot be used."""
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
    if not found.usable_lanes():
        return None, "this processor lacks AVX2 or FMA"
    found.sum_mixtures.restype = ctypes.c_double
    return found, ""


library, why_not = _load()


def call(name: str, *arguments: Array | int | float | None) -> Any:
    """Call the C function `name`. Arrays pass as pointers, floats as doubles, and integers in 64 bits."""

    def to_c(value: Array | int | float | None) -> Any:
        if isinstance(value, np.ndarray):
            return ctypes.c_void_p(value.ctypes.data)
        return value if value is None else ctypes.c_double(value) if isinstance(value, float) else ctypes.c_int64(value)

    return getattr(library, name)(*map(to_c, arguments))


def floats(values: Array) -> Array:
    """The `values` as the loops take them: contiguous, and in single precision."""
    return np.ascontiguousarray(values, np.float32)


def _indices(values: Array, limit: int) -> Array:
    """The `values` as 32-bit indices, or IndexError unless all are from 0 to `limit` - 1. The loops check none."""
    values = np.ascontiguousarray(values, np.int32)
    if len(values) and values.view(np.uint32).max() >= limit:
        raise IndexError(f"an index is outside 0 to {limit - 1}")
    return values


def score_rows(
    means: Array, variances: Array, gaussians: Array, offsets: Array | None, widened: Array, log_peaks: Array
) -> Array:
    """The rows that score the `gaussians`. Stands in for the NumPy of `Gmm.score_table`.

    `offsets` has a row for each of the `gaussians`, and the other arrays have one for each Gaussian of the model.
    """
    count, dim = len(gaussians), means.shape[1]
    out = np.empty((count, 2 * dim + 1), np.float32)
    moves = None if offsets is None else floats(offsets).reshape(count, dim)
    model, shape = (floats(means), floats(variances), dim), (floats(widened), floats(log_peaks))
    call("score_rows", *model, _indices(gaussians, len(means)), count, moves, *shape, out)
    return out


def mixture_moments(table: Array, weights: Array, starts: Array) -> Array:
    """Each pdf's means of x and of x squared, (P, 2D). Stands in for the NumPy of `shortlist.merged_pdfs`."""
    out = np.zeros((len(starts) - 1, table.shape[1] - 1), np.float32)
    call("mixture_moments", floats(table), table.shape[1] // 2, floats(weights), starts, len(out), out)
    return out


def dot_rows(left: Array, of_left: Array, right: Array, of_right: Array) -> Array:
    """The float32 dot products left[of_left[i]] . right[of_right[i]]. Stands in for `rows.dot_rows`."""
    out = np.empty(len(of_left), np.float32)
    sides = floats(left), _indices(of_left, len(left)), floats(right), _indices(of_right, len(right))
    call("dot_rows", *sides, len(out), left.shape[1], out)
    return out


def add_rows(rows: Array, source: Array, weights: Array, target: Array, size: int) -> Array:
    """A new float32 matrix of `size` rows, whose row target[i] sums weights[i] x rows[source[i]].

    Stands in for the SciPy of `rows.add_rows`.
    """
    out = np.zeros((size, rows.shape[1]), np.float32)
    entries = _indices(source, len(rows)), floats(weights), _indices(target, size)
    call("add_rows", floats(rows), *entries, len(weights), rows.shape[1], out)
    return out


def sum_short_rows(rows: Array, source: Array, weights: Array) -> Array:
    """The sum of weights[i] x rows[source[i]], for contiguous 16-bit integers. Stands in for `rows.sum_rows`."""
    out = np.zeros(rows.shape[1], np.float32)
    call("sum_short_rows", rows, _indices(source, len(rows)), floats(weights), len(weights), rows.shape[1], out)
    return out


def sum_mixtures(
    table: Array, scored: Array, points: Array, entries: tuple[Array, Array, Array, Array], precisions: Array | None
) -> tuple[Array, Array, float]:
    """The E step for pdf posteriors, which shares each among its Gaussians. Stands in for `pdf_post._sum_mixtures`.

    `entries` are four parallel arrays: each posterior's frame, its mixture's first row in `table`, the number of rows,
    and its mass. `scored` are the expanded frames to score, and `points` (T, D + 1) the frames [x 1] to sum. Returns
    each Gaussian's weighted sum of the points, each frame's weighted sum of the Gaussians' `precisions` (no rows if
    that is None), and the log-likelihood. The sums are float32.
    """
    (frame, start, sizes, mass), dim = entries, points.shape[1] - 1
    sums = np.zeros((len(table), dim + 1), np.float32)
    weighted = np.zeros((0 if precisions is None else len(points), dim), np.float32)
    scratch = np.zeros(sizes.max(initial=0) + _LANES, np.float32)
    _indices(start + sizes, len(table) + 1)
    log_like = call(
        "sum_mixtures",
        *(floats(table), floats(scored), floats(points), dim),
        *(_indices(frame, len(points)), _indices(start, len(table)), sizes.astype(np.int32), floats(mass), len(mass)),
        *(None if precisions is None else floats(precisions), scratch, sums, weighted),
    )
    return sums, weighted, log_like


def _call_packed(name: str, codes: Array, scales: Array, gaussians: Array, *rest: Array) -> None:
    call(name, codes, scales, *codes.shape[1:], _indices(gaussians, len(codes)), len(gaussians), *rest)


def expand_packed(codes: Array, scales: Array, gaussians: Array, weights: Array) -> Array:
    """V w for four-bit eigenvoices, (n, D) with D still padded. Stands in for `PackedBasis.expand`.

    `weights` (K) need no padding. `codes` and `scales` are those of a PackedBasis, and must be contiguous.
    """
    out, padded = np.zeros((len(gaussians), codes.shape[2]), np.float32), np.zeros(scales.shape[1], np.float32)
    padded[: len(weights)] = weights
    _call_packed("expand_packed", codes, scales, gaussians, padded, out)
    return out


def project_packed(codes: Array, scales: Array, gaussians: Array, values: Array) -> Array:
    """V' values for four-bit eigenvoices, (K) with K still padded. Stands in for `PackedBasis.project`.

    `values` (n, D) need no padding. `codes` and `scales` are those of a PackedBasis, and must be contiguous.
    """
    out, padded = np.zeros((scales.shape[1], _LANES), np.float32), np.zeros((len(values), codes.shape[2]), np.float32)
    padded[:, : values.shape[1]] = values
    _call_packed("project_packed", codes, scales, gaussians, padded, out)
    return out.sum(axis=1, dtype=np.float64)


def unpack(codes: Array, scales: Array, gaussians: Array) -> Array:
    """The `gaussians`' four-bit eigenvoices as floats (n, K, D), still padded. Stands in for `PackedBasis[...]`."""
    out = np.empty((len(gaussians), scales.shape[1], codes.shape[2]), np.float32)
    _call_packed("unpack", codes, scales, gaussians, out)
    return out


def sweep_rows(spreads: Array, centres: Array, frames: float, inverse: Array, transform: Array) -> None:
    """Update each row of an fMLLR `transform` once, in place. Stands in for `fmllr_solver._sweep`.

    `spreads` are the inverses of `TransformStats.outer`, `centres` the rows that would be best without the determinant,
    and `frames` the count. `inverse` is the transposed inverse of A, and may be overwritten. `transform` must be
    contiguous, and in double precision.
    """
    dim = len(transform)
    spreads, centres, inverse = (np.ascontiguousarray(array, float) for array in (spreads, centres, inverse))
    call("sweep_rows", spreads, centres, dim, float(frames), np.empty(2 * dim + 1), inverse, transform)
