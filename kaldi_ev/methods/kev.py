"""The solver for a kernel space: the M step of generalised EM (Kwok, Mak and Ho 2003, section 4.4)."""

from __future__ import annotations

import numpy as np

from kaldi_ev.model.voice import Voice
from kaldi_ev.spaces.kernel import KERNEL_FLOOR, KernelSpace, KernelSpeaker, guarded_log
from kaldi_ev.stats.moments import Stats
from kaldi_ev.util.arrays import Array


def cost(point: Array, terms: Array, beta: float, ridge: float) -> tuple[float, Array]:
    """Minus Q and minus its gradient (equation 7) at `point`: the weights, then the unadapted share."""
    share, slopes = terms[:, 0] / (2 * beta), terms[:, 1:]
    value = 1 + slopes @ point
    gradient = (share / np.maximum(value, 2 * KERNEL_FLOOR - value)) @ slopes
    return ridge * (point @ point) / 2 - share @ guarded_log(value), ridge * point - gradient


def solve(space: KernelSpace, stats: Stats, ridge: float, robust: bool) -> Voice:
    """Climbs by L-BFGS, from the last iteration or else from the unadapted model's projection."""
    from scipy.optimize import minimize

    start = np.append(space.start, 0.0)
    terms = np.zeros((0, len(start) + 1)) if stats.terms is None else stats.terms.astype(np.float64)
    bounds = [(None, None)] * len(space.start) + [(0, float(robust))]
    arguments = terms, space.beta, ridge
    last = stats.origin.previous.kernel if stats.origin.previous else None
    begin = np.append(last.weights, last.unadapted) if isinstance(last, KernelSpeaker) else start
    point = minimize(cost, begin, arguments, "L-BFGS-B", jac=True, bounds=bounds, options={"maxiter": 60}).x
    speaker = KernelSpeaker(space, point[:-1], float(point[-1]))
    gain = cost(start, *arguments[:2], 0)[0] - cost(point, *arguments[:2], 0)[0]
    return Voice(space.gmm, speaker.preimage, weights=point if robust else point[:-1], kernel=speaker, shift_gain=gain)
