"""How voiceprints vary between speakers and within one: two-covariance PLDA (Brümmer and de Villiers 2010).

docs/speakers.md, "Method", has the equations. V is the length of a voiceprint, and U counts utterances.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kaldi_ev import tuning
from kaldi_ev.util.arrays import Array

_LEAST_SPREAD = 1e-3  # of speakers along an axis, against that of one speaker's utterances
_FLOOR = 1e-6  # a variance for a value that never varies, such as a padded feature


class Voiceprints(NamedTuple):
    """The `vectors` (U, V) that describe some utterances, and the `frames` (U) of the excerpt that each is from."""

    vectors: Array
    frames: Array


@dataclass(frozen=True)
class Plda:
    """A speaker is drawn around `mean` (V) with the covariance `between`, and a voiceprint around its speaker.

    The voiceprint of a very long excerpt has the covariance `within`, and that of `half_frames` frames twice that.
    """

    mean: Array
    between: Array
    within: Array
    half_frames: float

    @staticmethod
    def fit(prints: Voiceprints, speakers: Array) -> Plda:
        """Estimate the model from voiceprints and their `speakers` (U), which are numbered from 0 with no gaps.

        It needs two speakers, and one who has two voiceprints. `half_frames` is the likeliest of a few values.
        """
        fits = [_fit_at(prints, speakers, half_frames) for half_frames in tuning.HALF_FRAMES_TRIED]
        return max(fits, key=lambda fit: fit[0])[1]

    def reliability(self, frames: Array) -> Array:
        """What the voiceprints of excerpts with so many `frames` count for, from 0 to 1."""
        return frames / (frames + self.half_frames)

    def axes(self, size: int) -> tuple[Array, Array]:
        """The axes on which `within` is the identity and `between` is diagonal, and that diagonal, largest first.

        The axes are the columns of a square matrix, for the first values of a voiceprint of `size`. That may be longer
        than the model's; or shorter, if `kaldi-ev convert` has dropped eigenvoices.
        """
        from scipy.linalg import eigh

        spreads, axes = eigh(self.between[:size, :size], self.within[:size, :size])
        return axes[:, ::-1], np.maximum(spreads[::-1], _LEAST_SPREAD)

    def project(self, vectors: Array, count: int) -> Array:
        """The places (U, `count`) of voiceprint `vectors` on the axes along which speakers differ most."""
        axes = self.axes(vectors.shape[1])[0].astype(vectors.dtype)
        return (vectors[:, : len(axes)] - self.mean[: len(axes)].astype(vectors.dtype)) @ axes[:, :count]


def _smoothed(covariance: Array, share: float) -> Array:
    """`covariance` moved by `share` towards its own diagonal."""
    return (1 - share) * covariance + np.diag(share * np.diag(covariance) + _FLOOR)


def _fit_at(prints: Voiceprints, speakers: Array, half_frames: float) -> tuple[float, Plda]:
    """How well this `half_frames` explains the voiceprints' scatter within speakers, and the model that has it."""
    vectors, weights = prints.vectors.astype(np.float64), prints.frames / (prints.frames + half_frames)
    totals = np.bincount(speakers, weights)
    means = np.zeros((len(totals), vectors.shape[1]))
    np.add.at(means, speakers, weights[:, None] * vectors / totals[speakers, None])
    deviations, freedom = vectors - means[speakers], len(vectors) - len(means)
    size, few = vectors.shape[1], tuning.FEW_SPEAKERS
    within = (deviations.T * weights) @ deviations / freedom
    within = _smoothed(within, max(tuning.WITHIN_SMOOTHING, size / (size + freedom)))
    between = _smoothed(np.cov(means.T), max(tuning.BETWEEN_SMOOTHING, few / (few + len(means))))
    between -= within * np.mean(1 / totals)  # the speakers' means scatter by the noise of their few utterances too
    log_like = size * (np.log(weights).sum() - np.log(totals).sum()) - freedom * np.linalg.slogdet(within)[1]
    # Utterances of one length cannot tell the values apart, and this slight prior then picks the usual one.
    log_prior = -(np.log(half_frames / tuning.USUAL_HALF_FRAMES) ** 2)
    return log_like / 2 + log_prior, Plda(means.mean(axis=0), between, within, half_frames)
