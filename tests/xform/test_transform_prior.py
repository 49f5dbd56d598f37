"""The learnt prior's solver."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import slow

from kaldi_ev.xform.fmllr_solver import TransformStats
from kaldi_ev.xform.transform_prior import TransformPrior

CENTRE = np.eye(3, 4) + np.random.default_rng(1).normal(0, 0.05, (3, 4))


def observed(world, frames):
    utterance = world.speak(world.speaker() + 0.5, frames)
    stats = TransformStats.observed(world.stats(utterance), world.gmm, world.sat_model)
    return stats, slow.frame_clouds(utterance, world.gmm, world.silence)


@pytest.fixture(scope="module")
def prior(rough):
    typical = observed(rough, 3000)[0]
    whitening = np.linalg.inv(np.linalg.cholesky(typical.outer / typical.frames))
    directions = np.linalg.qr(np.random.default_rng(2).normal(size=(12, 2)))[0].T
    return TransformPrior(whitening, directions, np.array([6.0, 3.0]), 0.3, 200.0)


def test_the_gradient_and_the_curvature_are_the_objectives(rough):
    stats, change = observed(rough, 200)[0], np.random.default_rng(0).normal(0, 1e-4, (3, 4))
    rise = stats.objective(CENTRE + change) - stats.objective(CENTRE - change)
    assert 2 * np.vdot(stats.gradient(CENTRE), change) == pytest.approx(rise, rel=1e-3)
    change[:, :3] = 0  # an offset leaves the determinant alone
    bend = 2 * stats.objective(CENTRE) - stats.objective(CENTRE + 1e3 * change) - stats.objective(CENTRE - 1e3 * change)
    assert stats.curvature(1e3 * change) == pytest.approx(bend, rel=1e-3)


@pytest.mark.parametrize("frames", [300, 3000])
def test_the_transform_is_the_numerical_optimum(rough, prior, frames):
    stats, clouds = observed(rough, frames)
    unwhiten = np.linalg.inv(scipy.linalg.block_diag(*prior.whitening)).T
    shape = 0.3 * np.eye(12) + prior.directions.T @ np.diag([5.7, 2.7]) @ prior.directions
    precision = 200 * (1 + (1000 / stats.frames) ** 2) * unwhiten.T @ np.linalg.inv(shape) @ unwhiten

    def cost(change):
        fit = slow.transform_objective(CENTRE + change.reshape(3, 4), clouds, rough.sat_model)
        return (change @ precision @ change / 2 - fit) / frames

    best = scipy.optimize.minimize(cost, np.zeros(12), tol=1e-10).x.reshape(3, 4)
    np.testing.assert_allclose(prior.solve(stats, CENTRE) - CENTRE, best, atol=0.01 * np.abs(best).max())


def test_with_no_speech_the_transform_is_the_centre(prior):
    nothing = TransformStats(0.0, np.zeros((3, 4)), np.zeros((3, 4, 4)))
    np.testing.assert_array_equal(prior.solve(nothing, CENTRE), CENTRE)


@pytest.mark.parametrize(("frames", "count"), [(0, 20200), (100, 20200), (1000, 400), (5000, 208)])
def test_the_prior_is_stronger_for_a_few_words(prior, frames, count):
    assert prior.count_for(frames) == pytest.approx(count)
