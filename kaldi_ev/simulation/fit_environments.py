"""Learns the eigenvoices of environments from simulated speakers. docs/auto.md, "Environments", has the method.

What is fitted is the difference between a simulated frame and its clean twin. The speaker and the words cancel in it.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from kaldi_ev import tuning
from kaldi_ev.model.gmm import Gmm
from kaldi_ev.simulation.twins import Twins
from kaldi_ev.spaces.environments import Environments
from kaldi_ev.spaces.packed import PackedBasis
from kaldi_ev.util.arrays import Array, compact, with_ones
from kaldi_ev.xform.map_solver import pooled


def _regressions(gmm: Gmm, speakers: Iterable[Twins], frame_weights: Array) -> tuple[Array, Array]:
    """The main directions (D + 1, K, D) of the speakers' regressions, and each speaker's weights (S, K).

    A regression predicts a frame's change from its Gaussian's mean. The PCA has no centre, so that weights of zero mean
    no change. The weights have a mean square of 1, and the first is positive for most speakers.
    """
    centre, whitening = gmm.centre_and_whitening
    to_points = np.block([[whitening, -whitening @ centre[:, None]], [np.zeros(gmm.dim), 1]]).astype(np.float32)
    points, unit = with_ones(gmm.means) @ to_points.T, np.sqrt(gmm.variances.mean(axis=0))
    prior, each = tuning.ENVIRONMENT_PRIOR_COUNT * np.eye(gmm.dim + 1), []
    for clean, simulated, gaussians in speakers:
        weighted = points[gaussians].T * frame_weights[gmm.pdf_of[gaussians]]
        each.append(np.linalg.solve(weighted @ points[gaussians] + prior, weighted @ (simulated - clean)) / unit)
    flat = np.reshape(each, (len(each), -1))
    weights = np.linalg.eigh(flat @ flat.T)[1][:, ::-1][:, : tuning.NUM_ENVIRONMENTS] * len(each) ** 0.5
    weights *= np.where(weights.sum(axis=0) < 0, -1, 1)
    directions = to_points.T @ np.tensordot(weights / len(each), each, (0, 0)) * unit
    return np.ascontiguousarray(directions.swapaxes(0, 1), np.float32), weights.astype(np.float32)


def _remainders(so_far: Environments, speakers: Iterable[Twins], weights: Array) -> PackedBasis:
    """For each pdf, a ridge regression from the speakers' `weights` to the change that `so_far` leaves unexplained."""
    gmm, size = so_far.gmm, weights.shape[1]
    matrices = np.tile(tuning.ENVIRONMENT_PRIOR_COUNT * np.eye(size, dtype=np.float32), (gmm.num_pdfs, 1, 1))
    vectors = np.zeros((gmm.num_pdfs, size, gmm.dim), np.float32)
    for own, (clean, simulated, gaussians) in zip(weights, speakers, strict=True):
        left = (simulated - clean) / gmm.deviations_of(gaussians) - so_far.shift(own)(gaussians)
        pdfs, place = compact(gmm.pdf_of[gaussians], gmm.num_pdfs)
        count, first = pooled(place, len(pdfs), np.ones(len(place), np.float32), left)
        matrices[pdfs] += count[:, None, None] * np.outer(own, own)
        vectors[pdfs] += own[:, None] * first[:, None]
    return PackedBasis.of(np.linalg.solve(matrices, vectors).swapaxes(1, 2))


def _log_factors(so_far: Environments, speakers: Iterable[Twins], weights: Array) -> Array:
    """How far each pdf's log variances move for one unit of the first weight, (P, D).

    That is from the ratio of the simulated frames' scatter to the clean ones'. A speaker counts by their first weight.
    """
    gmm, severities = so_far.gmm, np.maximum(weights[:, 0], 0)
    scatter = np.zeros((2, gmm.num_pdfs, gmm.dim))
    for own, severity, (clean, simulated, gaussians) in zip(weights, severities, speakers, strict=True):
        before, after = ((each - gmm.means[gaussians]) / gmm.deviations_of(gaussians) for each in (clean, simulated))
        pdfs, place = compact(gmm.pdf_of[gaussians], gmm.num_pdfs)
        for total, distances in zip(scatter, (before, after - so_far.shift(own)(gaussians)), strict=True):
            total[pdfs] += severity * pooled(place, len(pdfs), np.ones(len(place), np.float32), distances**2)[1]
    overall = scatter.sum(axis=1, keepdims=True)
    clean, simulated = scatter + tuning.ENVIRONMENT_PRIOR_COUNT * overall / overall[0]
    return (np.log(simulated / clean) * severities.sum() / (severities @ severities)).astype(np.float32)


def fit_environments(gmm: Gmm, speakers: Iterable[Twins], silence_pdfs: Array) -> Environments:
    """The environments that best explain the simulated `speakers`, who are gone through three times."""
    frame_weights = np.ones(gmm.num_pdfs, np.float32)
    frame_weights[silence_pdfs] = tuning.ENVIRONMENT_SILENCE_WEIGHT
    regressions, weights = _regressions(gmm, speakers, frame_weights)
    nothing = PackedBasis.empty(gmm.num_pdfs, gmm.dim, weights.shape[1])
    found = Environments(gmm, regressions, nothing, np.zeros((gmm.num_pdfs, gmm.dim), np.float32))
    found = replace(found, remainders=_remainders(found, speakers, weights))
    return replace(found, log_factors=_log_factors(found, speakers, weights))
