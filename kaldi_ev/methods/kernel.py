"""`ev` and `robust-ev` in a kernel space: the M step of generalised EM (Kwok, Mak and Ho 2003, section 4.4)."""

from __future__ import annotations

import numpy as np

from kaldi_ev.arrays import Array
from kaldi_ev.methods.context import Context
from kaldi_ev.methods.mled import regularised_solve
from kaldi_ev.spaces.kernel import KERNEL_FLOOR, KernelSpace, KernelSpeaker
from kaldi_ev.stats import Stats
from kaldi_ev.voice import Voice


def objective(terms: Array, beta: float, ridge: float, point: Array) -> tuple[float, Array, Array]:
    """Q, its gradient (equation 7) and its curvature at `point`: the weights, then the unadapted share.

    Below the floor the logarithm goes on as a straight line, so that a step which makes a kernel
    value negative is penalised and not undefined.
    """
    share, slopes = terms[:, 0] / (2 * beta), terms[:, 1:]
    value = 1 + slopes @ point
    floored = np.maximum(value, KERNEL_FLOOR)
    total = share @ (np.log(floored) + (value - floored) / KERNEL_FLOOR) - ridge * (point @ point) / 2
    curvature = (slopes.T * (share / floored**2)) @ slopes
    return float(total), (share / floored) @ slopes - ridge * point, curvature


def _climb(terms: Array, beta: float, ridge: float, point: Array, free: slice) -> Array:
    """Newton's method on the elements `free`. Q is concave, and a step is taken only if Q rises."""
    value, gradient, curvature = objective(terms, beta, ridge, point)
    for _ in range(20):
        step = np.zeros_like(point)
        step[free] = regularised_solve(curvature[free, free], gradient[free], ridge)
        if step @ gradient < 1e-4:
            break
        for size in 0.5 ** np.arange(20):
            trial = objective(terms, beta, ridge, point + size * step)
            if trial[0] > value:
                point, (value, gradient, curvature) = point + size * step, trial
                break
    return point


def estimate(context: Context, space: KernelSpace, stats: Stats, robust: bool) -> Voice:
    point, weights_only = np.append(space.start, 0.0), slice(0, -1)
    terms = np.zeros((0, len(point) + 1)) if stats.terms is None else stats.terms.astype(np.float64)
    ridge = context.ridge
    point = _climb(terms, space.beta, ridge, point, slice(None) if robust else weights_only)
    if not 0 <= point[-1] <= 1:
        point[-1] = np.clip(point[-1], 0, 1)
        point = _climb(terms, space.beta, ridge, point, weights_only)
    speaker = KernelSpeaker(space, point[:-1], float(point[-1]))
    return Voice(space.gmm, speaker.preimage, weights=point if robust else point[:-1], kernel=speaker)
