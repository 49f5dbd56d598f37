"""Learns from the training speakers how far to trust the eigenvoices: a frame's discount, and the transform's prior.

docs/auto.md, "What training learns", has the method. E is D + 1.
"""

from dataclasses import dataclass

import numpy as np

from kaldi_ev import tuning
from kaldi_ev.model.gmm import Gmm
from kaldi_ev.spaces.base import Space
from kaldi_ev.util.arrays import Array
from kaldi_ev.util.sampling import EvenSample
from kaldi_ev.xform.fmllr_solver import TransformStats
from kaldi_ev.xform.transform_prior import TransformPrior

# More than these change the result little, and the fit is cubic in each.
_MOST_SPEAKERS, _MOST_PIECES = 1024, 3072


@dataclass(frozen=True)
class PieceGradients:
    """A training speaker's `transform` (D, E), and how n pieces of their speech would change it.

    `gradients` (n, D, E) has the gradient of each piece's likelihood at that transform, and `frames` (n) each piece's
    frames after silence weighting.
    """

    transform: Array
    gradients: Array
    frames: Array


def _typical_frame(si_model: Gmm, sat_model: Gmm, occupancy: Array) -> Array:
    """`TransformStats.outer` (D, E, E) of one frame, drawn from the Gaussians by their `occupancy` (G)."""
    source, target = ((gmm.means, gmm.variances) for gmm in (si_model, sat_model))
    outer = TransformStats.expected(occupancy / occupancy.sum(), source, target).outer
    return outer * (1 + 1e-5 * np.eye(outer.shape[1]))  # rounding must not make it singular


def _held_out_errors(positions: Array, values: Array) -> Array:
    """Leave-one-out errors (S, n) of ridge regression from the speakers' `positions` (S, K) to their `values`.

    A row is a speaker's values less what the other speakers predict. All the folds come from one inverse.
    """
    kernel = positions @ positions.T
    kernel /= max(np.mean(np.diag(kernel)), 1e-12)
    intercept = 100.0  # a large constant in the kernel leaves the mean free
    inverse = np.linalg.inv(kernel + intercept + tuning.HELD_OUT_RIDGE * np.eye(len(kernel)))
    return inverse @ (values - values.mean(axis=0)) / np.diag(inverse)[:, None]


def _prior_shape(samples: Array) -> tuple[Array, Array, float]:
    """The main directions of `samples` (n, D x E), their variances, and the variance of all other directions.

    These make S of docs/auto.md, "Stage 2", and the variances average 1. Each sample counts alike, whatever its length.
    Few samples give a shape that is nearly round.
    """
    size = samples.shape[1]
    lengths = np.linalg.norm(samples, axis=1, keepdims=True)
    samples = (samples * np.sqrt(size) / np.maximum(lengths, 1e-12)).astype(np.float64)
    wide = len(samples) < size
    scatter, vectors = np.linalg.eigh(samples @ samples.T if wide else samples.T @ samples)
    main = np.flatnonzero(scatter > 1e-6 * size)[::-1][: min(tuning.PRIOR_DIRECTIONS, size - 1)]
    directions = vectors[:, main].T @ samples / np.sqrt(scatter[main, None]) if wide else vectors[:, main].T
    rest = (scatter.sum() - scatter[main].sum()) / (size - len(main))
    variances = (np.append(scatter[main], rest) + tuning.ROUND_SAMPLES) / (scatter.sum() / size + tuning.ROUND_SAMPLES)
    return np.ascontiguousarray(directions, np.float32), variances[:-1].astype(np.float32), float(variances[-1])


def _lasting_shape(directions: Array, errors: Array, contrasts: Array) -> Array:
    """The variances (R + 1) of the prior for later speech: along each of the `directions`, and then along all others.

    Later speech shares the speaker's `errors`, but not what set the adapted pieces apart, the `contrasts`. So each
    variance is the first's over the second's, both as multiples of their averages. Few samples give a ratio near 1.
    """

    def shares(samples: Array) -> Array:
        samples = samples / np.maximum(np.sqrt(np.mean(samples**2, axis=1, keepdims=True)), 1e-12)
        along = ((samples @ directions.T) ** 2).sum(axis=0)
        others = ((samples**2).sum() - along.sum()) / (samples.shape[1] - len(directions))
        return (np.append(along, others) + tuning.ROUND_SPEAKERS) / (len(samples) + tuning.ROUND_SPEAKERS)

    return (shares(errors) / shares(contrasts)).astype(np.float32)


class PriorLearner:
    """Collects the training speakers' `PieceGradients`, in bounded memory, and then learns from them."""

    def __init__(self) -> None:
        self._speakers = EvenSample[tuple[int, Array, Array, float]](_MOST_SPEAKERS)
        self._contrasts = EvenSample[Array](_MOST_PIECES)

    def add(self, number: int, pieces: PieceGradients) -> None:
        """Take in one speaker's pieces. `number` is the speaker's place among the references of the space.

        Of very many speakers or pieces, only an even sample is kept.
        """
        total = float(pieces.frames.sum())
        mean_gradient = pieces.gradients.sum(axis=0) / total
        self._speakers.add((number, pieces.transform.copy(), mean_gradient, total))
        if len(pieces.frames) > 1:
            # How a piece differs from its speaker, scaled so that independent frames would give a variance of 1.
            for gradient, frames in zip(pieces.gradients, pieces.frames.tolist(), strict=True):
                self._contrasts.add((gradient - frames * mean_gradient) / (frames * (1 - frames / total)) ** 0.5)

    def learn(self, space: Space, sat_model: Gmm, occupancy: Array) -> tuple[float, TransformPrior] | tuple[None, None]:
        """The frame discount and the transform's prior, or two Nones if fewer than two speakers were added.

        The discount, at most 1, is what a frame counts for, given that neighbouring frames are not independent. The
        prior is of how far a held-out speaker's transform lies from what their weights predict. `space` is the si
        space, and `occupancy` (G) has each Gaussian's frames of speech.
        """
        if len(self._speakers.items) < 2:
            return None, None
        numbers, transforms, mean_gradients, frames = map(np.array, zip(*self._speakers.items, strict=True))
        root = np.linalg.cholesky(_typical_frame(space.gmm, sat_model, occupancy))
        whitening = np.linalg.inv(root)

        def rows_times(matrices: Array, values: Array) -> Array:
            """Row i of each of the `values` (n, D, E) times matrix i, as (n, D x E)."""
            return (values.swapaxes(0, 1) @ matrices).swapaxes(0, 1).reshape(len(values), transforms[0].size)

        contrasts = rows_times(whitening.swapaxes(1, 2), np.reshape(self._contrasts.items, (-1, *transforms[0].shape)))
        discount = 1 / max(np.median(np.mean(contrasts**2, axis=1)), 1) if len(contrasts) else tuning.DISCOUNT
        # One Newton step frees a transform from any prior that held it, or from Kaldi's minimum count.
        own = rows_times(root, transforms) + rows_times(whitening.swapaxes(1, 2), mean_gradients)
        positions = (space.coordinates * np.sqrt(space.eigenvalues))[numbers].reshape(len(numbers), -1)
        errors = _held_out_errors(positions.astype(np.float64), own)
        # Part of each error is the noise of the speaker's own transform, which is no fault of the eigenvoices.
        variance = np.average(np.mean(errors**2, axis=1) - 1 / (discount * frames), weights=frames)
        count = np.clip(1 / max(discount * variance, 1e-12), *tuning.PRIOR_COUNT_RANGE)
        shape = _prior_shape(np.concatenate([errors, contrasts]))
        lasting = _lasting_shape(shape[0], errors, contrasts)
        prior = TransformPrior(whitening.astype(np.float32), *shape, round(float(count)), lasting)
        return round(float(discount), 3), prior
