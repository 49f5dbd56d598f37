"""A Gaussian prior on how far a speaker's transform lies from the one that their eigenvoices imply.

docs/auto.md, "Stage 2", has the equations, and spaces/trust.py learns the prior. E is D + 1.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kaldi_ev import tuning
from kaldi_ev.util.arrays import Array
from kaldi_ev.xform.fmllr_solver import TransformStats


@dataclass(frozen=True)
class TransformPrior:
    """The learnt prior of an fMLLR transform, and the solver that uses it.

    The prior is over whitened coefficients: those in which a frame of typical speech says as much about each.
    `whitening` (D, E, E) takes each row of a gradient there. The orthonormal `directions` (R, D x E) have the
    `variances` (R), and every other direction has `other_variance`. Those average 1, so they are only the prior's
    shape. `count` is its strength: the frames that it is worth in an average direction.

    `lasting` (R + 1) has the variances for a speaker's later speech, with that of the other directions last.
    `short_speech` is the number of frames at which the count has doubled.
    """

    whitening: Array
    directions: Array
    variances: Array
    other_variance: float
    count: float
    lasting: Array | None = None
    short_speech: float = tuning.SHORT_SPEECH_COUNT

    def for_later_speech(self) -> TransformPrior:
        """The prior for a transform that is to serve other utterances than those that gave it."""
        if self.lasting is None:
            return self
        variances, other = self.lasting[:-1], float(self.lasting[-1])
        return replace(self, variances=variances, other_variance=other, short_speech=tuning.LATER_SHORT_SPEECH_COUNT)

    def in_half_precision(self) -> TransformPrior:
        """This prior with its `directions`, which are most of its size, rounded to 16 bits."""
        return replace(self, directions=self.directions.astype(np.float16))

    @cached_property
    def _directions(self) -> Array:
        return self.directions.astype(np.float32, copy=False)

    def count_for(self, frames: float) -> float:
        """The frames that the prior is worth against a speaker's `frames`, which is more when those are few.

        This is tau of docs/auto.md, "Stage 2".
        """
        return self.count * (1 + (self.short_speech / max(frames, tuning.TRANSFORM_FLOOR_COUNT)) ** 2)

    def _scaled(self, vector: Array, along_directions: Array, elsewhere: float) -> Array:
        """`vector` (D x E), multiplied by one factor along each of the directions, and by another elsewhere."""
        parts = (along_directions - elsewhere) * (self._directions @ vector.astype(np.float32))
        return elsewhere * vector + parts.astype(np.float32) @ self._directions

    def solve(self, stats: TransformStats, centre: Array) -> Array:
        """The most probable transform (D, E), given `stats` and this prior around the transform `centre`.

        The prior is worth `count_for(stats.frames)` frames. The climb starts at `centre`, and takes at most
        `tuning.TRANSFORM_STEPS` steps of preconditioned conjugate gradients, in the Polak-Ribiere form, with a Newton
        step along each direction.
        """
        count, frames = self.count_for(stats.frames), stats.frames
        precisions, other_precision = count / self.variances, count / self.other_variance
        transform, pull = centre.copy(), np.zeros(centre.size)  # the prior pulls back by `pull`
        direction, last_gradient, last_slope = np.zeros(centre.size), np.zeros(centre.size), np.inf
        for _ in range(tuning.TRANSFORM_STEPS):
            gradient = (self.whitening @ stats.gradient(transform)[:, :, None]).ravel() - pull
            ascent = self._scaled(gradient, 1 / (frames + precisions), 1 / (frames + other_precision))
            slope = gradient @ ascent
            if not slope > 0:
                break
            direction = ascent + max(ascent @ (gradient - last_gradient) / last_slope, 0) * direction
            last_gradient, last_slope = gradient, slope
            change = (direction.reshape(len(centre), 1, -1) @ self.whitening)[:, 0]
            resistance = self._scaled(direction, precisions, other_precision)
            relative = np.linalg.solve(transform[:, :-1], change[:, :-1])
            # The log-determinant's curvature is negative for a rotation. Counting none there keeps the step short.
            curvature = stats.curvature(change) + frames * max(float(np.vdot(relative, relative.T)), 0)
            step = gradient @ direction / (curvature + direction @ resistance)
            transform += step * change
            pull += step * resistance
        return transform
