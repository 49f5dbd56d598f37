"""The solver for a kernel space: the M step of generalised EM (Kwok, Mak and Ho 2003, sections 4.4 and 5)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kaldi_ev.methods.method_inputs import MethodInputs
from kaldi_ev.model.voice import Voice
from kaldi_ev.spaces.kernel import KERNEL_FLOOR, LEAST_SQUARE, KernelSpace, KernelSpeaker, guarded_log
from kaldi_ev.stats.moments import Stats
from kaldi_ev.util.arrays import Array

_LEAST_COUNT = 1e-3  # `Stats.terms` has no row for less


@dataclass(frozen=True)
class KernelObjective:
    """The auxiliary function Q of a kernel speaker (equation 6), over the points [w, w0] of equation 9.

    `terms` is `Stats.terms`. `count` and `lengths` are of the Gaussians whose images are scaled to length 1.
    """

    terms: Array
    count: Array
    lengths: Array
    beta: float

    @staticmethod
    def of(space: KernelSpace, stats: Stats, normalise: bool) -> KernelObjective:
        """The objective for a speaker's `stats`. With `normalise`, each Gaussian's image is scaled to length 1."""
        size = len(space.start) + 2
        terms = np.zeros((0, size)) if stats.terms is None else stats.terms.astype(np.float64)
        if not normalise:
            return KernelObjective(terms, np.zeros(0), np.zeros((0, size, size)), space.beta)
        seen = stats.select(stats.count > _LEAST_COUNT)
        return KernelObjective(terms, seen.count, space.lengths[seen.gaussians].astype(np.float64), space.beta)

    def cost(self, point: Array, ridge: float) -> tuple[float, Array]:
        """Minus Q at `point`, plus the prior's `ridge` x |w|^2 / 2; and the gradient of that (equation 7).

        `point` (K + 1) is the eigenvoice weights w, and then the unadapted model's share w0, which has no prior.
        """
        weights, unadapted = point[:-1], point[-1]
        mixed = np.append((1 - unadapted) * weights, [unadapted, 1])
        share, slopes = self.terms[:, 0] / (2 * self.beta), self.terms[:, 1:]
        value = 1 + slopes @ mixed[:-1]
        pulls = (self.lengths.reshape(-1, len(mixed)) @ mixed).reshape(-1, len(mixed))
        squares = np.maximum(1 + pulls @ mixed, LEAST_SQUARE)
        q = share @ guarded_log(value) - self.count @ np.log(squares) / (4 * self.beta)
        slope = (share / np.maximum(value, 2 * KERNEL_FLOOR - value)) @ slopes
        slope -= (self.count / squares) @ pulls[:, :-1] / (2 * self.beta)
        gradient = np.append(ridge * weights - (1 - unadapted) * slope[:-1], slope[:-1] @ weights - slope[-1])
        return ridge * (weights @ weights) / 2 - q, gradient


def solve(inputs: MethodInputs, space: KernelSpace, stats: Stats, robust: bool) -> Voice:
    """The voice with the most probable weights in a kernel space, under the prior of `inputs.ridge`.

    With `robust`, the unadapted model's share w0 is estimated too, from 0 to 1, and is the last of the voice's
    `weights`. L-BFGS starts from `stats.previous_voice`, or else from the unadapted model's projection. No weight may
    be larger than a reference speaker's. The voice's likelihoods are the kernel's, and its means only approximate them.
    """
    from scipy.optimize import minimize

    normalise = inputs.options.kernel_normalise
    objective, start = (
        KernelObjective.of(space, stats, normalise),
        np.append(space.start.clip(-space.reach, space.reach), 0),
    )
    bounds = [*zip(-space.reach, space.reach, strict=True), (0, float(robust))]
    last = stats.previous_voice
    begin = np.append(last.weights, 0)[: len(start)] if last and last.kernel and last.weights is not None else start
    arguments = (inputs.ridge(stats),)
    point = minimize(objective.cost, begin, arguments, "L-BFGS-B", jac=True, bounds=bounds, options={"maxiter": 60}).x
    speaker = KernelSpeaker(space, (1 - point[-1]) * point[:-1], float(point[-1]), normalise)
    gain = objective.cost(start, 0)[0] - objective.cost(point, 0)[0]
    return Voice(space.gmm, speaker.preimage, weights=point if robust else point[:-1], kernel=speaker, shift_gain=gain)
