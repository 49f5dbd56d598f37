"""The MLLR and fMLLR solvers."""

import numpy as np
import pytest
import slow

from kaldi_ev.xform import fmllr_solver, mllr_solver
from kaldi_ev.xform.fmllr_solver import TransformStats


def test_regression_with_a_prior(rough):
    gmm, stats = rough.gmm, rough.stats(rough.speak(rough.speaker() + 0.3, 80))
    means, members = gmm.moved(rough.speaker(2)), np.arange(5, 30)
    prior = 40 * mllr_solver.prior_curvature(gmm, members, means[members])
    found = mllr_solver.estimate(gmm, stats, means[stats.gaussians], prior)
    offsets, expected = slow.regression(gmm, means, *slow.dense(stats, len(means)), 40, [members])
    np.testing.assert_allclose(found, expected, atol=2e-6)
    np.testing.assert_allclose(mllr_solver.offsets(gmm, found, members, means[members]), offsets[members], atol=1e-5)


@pytest.fixture(scope="module")
def totals(rough):
    """Observed and expected statistics added up, and the same as clouds."""
    gmm, final, utterance = rough.gmm, rough.sat_model, rough.speak(rough.speaker(), 50)
    count, means = np.linspace(0.1, 2, gmm.num_gaussians), gmm.moved(rough.speaker(2))
    expected = TransformStats.expected(count, (means, gmm.variances), (final.means, final.variances))
    clouds = slow.frame_clouds(utterance, gmm, rough.silence)
    clouds += [(n, means[g], gmm.variances[g], g) for g, n in enumerate(count)]
    return TransformStats.observed(rough.stats(utterance), gmm, final) + expected, clouds


def test_the_transforms_objective(rough, totals):
    one, other = np.eye(3, 4) + np.random.default_rng(0).normal(0, 0.2, (2, 3, 4))
    values = [slow.transform_objective(each, totals[1], rough.sat_model) for each in (one, other)]
    assert totals[0].objective(one) - totals[0].objective(other) == pytest.approx(values[0] - values[1], rel=1e-4)


def test_the_transform_is_the_numerical_optimum(rough, totals):
    np.testing.assert_allclose(
        fmllr_solver.solve(totals[0]), slow.best_transform(totals[1], rough.sat_model), atol=1e-4
    )
    np.testing.assert_array_equal(fmllr_solver.solve(totals[0], "none"), np.eye(3, 4))


def test_one_sweep_sets_each_row_to_its_optimum_given_the_others(totals):
    stats, expected = totals[0], np.eye(3, 4)
    stats = TransformStats(30 * stats.frames, stats.linear * [[1], [-1], [1]], stats.outer)
    for row in range(3):
        cofactors, inverse = np.append(np.linalg.inv(expected[:, :3])[:, row], 0), np.linalg.inv(stats.outer[row])
        roots = np.roots([cofactors @ inverse @ cofactors, cofactors @ inverse @ stats.linear[row], -stats.frames])
        trials = [expected.copy() for _ in roots]
        for trial, root in zip(trials, roots, strict=True):
            trial[row] = inverse @ (root * cofactors + stats.linear[row])
        expected = max(trials, key=stats.objective)
    np.testing.assert_allclose(fmllr_solver.solve(stats, sweeps=1), expected, atol=1e-6)


@pytest.mark.parametrize(("frames", "solvable"), [(0, False), (3, False), (5, True)])
def test_too_few_frames_do_not_span_the_space(rough, frames, solvable):
    stats = rough.stats(rough.speak(0, frames, among=np.arange(14, 40)))
    assert fmllr_solver.is_solvable(TransformStats.observed(stats, rough.gmm, rough.sat_model)) == solvable
