"""Fitting the PLDA to the very set of utterances that is to be grouped, with no labels.

Noise or a narrow band moves all of a set's voiceprints, and changes how much one speaker's vary. The first shows in the
set's mean. The second shows in the gaps: an utterance's gap is its first half's voiceprint less its second half's.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from kaldi_ev import tuning
from kaldi_ev.speakers.neighbours import nearest
from kaldi_ev.speakers.plda import Plda, Voiceprints
from kaldi_ev.util.arrays import Array, blocks

_ROWS = 1 << 16  # voiceprints that are worked on at a time


class Calibrated(NamedTuple):
    """Voiceprints as `points` (U, V) around 0, on axes along which speakers have the variances `spreads` (V).

    Around its speaker, a point has the variance 1 / `reliability` along every axis.
    """

    points: Array
    reliability: Array
    spreads: Array


def _projected(vectors: Array, rows: Array, axes: Array) -> Array:
    """These `rows` of `vectors` on the `axes`, less their mean."""
    points = np.empty((len(rows), len(axes)), np.float32)
    for part in blocks(len(rows), _ROWS):
        points[part] = vectors[rows[part], : len(axes)] @ axes
    points -= points.mean(axis=0, dtype=np.float64).astype(np.float32)
    return points


def _mean_squares(points: Array) -> Array:
    return np.einsum("nv,nv->n", points, points) / points.shape[1]


def copy_pairs(plda: Plda, prints: Voiceprints, gaps: Array, rows: Array) -> Array:
    """Pairs (2, n) of places in `rows` whose utterances are far more alike than two of one speaker ever are."""
    axes, _ = plda.axes(prints.vectors.shape[1])
    reliability = plda.reliability(prints.frames[rows])
    points = _projected(gaps, rows, axes / 2)  # a gap tells what was said, and not how loudly
    pairs = []
    for other in nearest(points, tuning.COPY_NEIGHBOURS, np.random.default_rng(0)).T:
        for part in blocks(len(rows), _ROWS):
            apart = (prints.vectors[rows[part]] - prints.vectors[rows[other[part]]])[:, : len(axes)] @ axes
            distance = _mean_squares(apart) + _mean_squares(points[part] - points[other[part]])
            close = part.start + np.flatnonzero(distance * reliability[part] < tuning.COPY_DISTANCE)
            pairs.append([close, other[close]])
    return np.hstack(pairs)


def _within(noise: Array) -> Array:
    """The covariance (V, V) of the centred samples `noise`, smoothed towards a round one of their size.

    Training's covariance, the identity, counts as one more sample of that size.
    """
    count, size = noise.shape
    scatter = (noise.T @ noise).astype(np.float64)
    round_one = np.eye(size) * (np.trace(scatter) / size + 1) / count
    return (scatter + tuning.ROUND_GAPS * round_one) / (count - 1 + tuning.ROUND_GAPS)


def _between(points: Array, reliability: Array, trained: Array) -> Array:
    """The speakers' variances (V): the `trained` ones, moved towards those that the `points` show beyond their noise.

    They move by the share of the points' variance that is not noise. So one person's utterances leave them as they are.
    """
    noise = np.mean(1 / reliability)
    seen = np.maximum(np.einsum("nv,nv->v", points, points) / len(points) - noise, 0)
    share = seen.mean() / (seen.mean() + noise)
    return ((1 - share) * trained + share * seen).astype(np.float32)


def calibrated(plda: Plda, prints: Voiceprints, gaps: Array, rows: Array, quiet: int = 0) -> Calibrated:
    """These `rows` of the voiceprints, under the PLDA with their own mean and covariances.

    The first `quiet` values are those of the quiet frames, and count for less.
    """
    axes, spreads = plda.axes(prints.vectors.shape[1])
    noise = _projected(gaps, rows, axes)
    noise *= np.sqrt(plda.reliability(prints.frames[rows] / 2) / 2)[:, None]
    sizes = _mean_squares(noise)
    most = tuning.LARGEST_GAP * np.median(sizes)  # of an utterance that is half silence, or two people's
    noise *= np.sqrt(np.divide(most, sizes, out=np.ones_like(sizes), where=sizes > most))[:, None]

    within = tuning.BEYOND_HALVES * _within(noise)
    quiet_part = np.linalg.inv(axes)[:, :quiet] @ axes[:quiet]
    within += tuning.NOISE_DRIFT * quiet_part.T @ within @ quiet_part
    spreads, turn = eigh(np.diag(spreads), within)
    sizes = _mean_squares(noise @ turn.astype(np.float32)) + np.finfo(np.float32).tiny
    steadiness = 2 / (1 + sizes / sizes.mean())  # one gap says little, so it counts as much as the set's average
    reliability = steadiness * plda.reliability(prints.frames[rows])
    points = _projected(prints.vectors, rows, axes @ turn)
    return Calibrated(points, reliability.astype(np.float32), _between(points, reliability, spreads))


def recalibrated(speech: Calibrated, means: Array, labels: Array) -> Calibrated:
    """`speech` with what a grouping shows of how one speaker's utterances vary, which halves show only in part.

    `labels` has each point's group, and `means` each group's mean.
    """
    count, size = speech.points.shape
    scatter = np.zeros((size, size))
    for part in blocks(count, _ROWS):
        offsets = speech.points[part] - means[labels[part]]
        scatter += (offsets.T * speech.reliability[part]) @ offsets
    prior = tuning.WITHIN_PRIOR_COUNT
    within = (tuning.BEYOND_GROUPS * scatter + prior * np.eye(size)) / (count - len(means) + prior)
    spreads, turn = (each.astype(np.float32) for each in eigh(np.diag(speech.spreads), within))
    return Calibrated(speech.points @ turn, speech.reliability, np.maximum(spreads, 0))
