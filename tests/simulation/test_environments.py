"""Environments are planted in a small world, learnt from twins, and found again by auto."""

from dataclasses import replace

import numpy as np
import pytest
from worlds import distance

from kaldi_ev.adapt.posterior_source import PosteriorSource
from kaldi_ev.methods.first_stage import first_stage
from kaldi_ev.model.voice import Voice
from kaldi_ev.simulation.fit_environments import fit_environments
from kaldi_ev.simulation.twins import Twins

SPREAD = 1.6  # what a severity of 1 multiplies the variances of the even pdfs by


class Places:
    """An environment moves the means along two directions. The first is part affine, and part each pdf's own."""

    def __init__(self, gmm):
        random, self.gmm = np.random.default_rng(3), gmm
        affine = [gmm.means @ random.normal(0, size, (gmm.dim, gmm.dim)) / gmm.deviations for size in (0.12, 0.03)]
        self.directions = np.stack([affine[0] + random.normal(0, 0.5, (gmm.num_pdfs, gmm.dim))[gmm.pdf_of], affine[1]])
        self.widens = (gmm.pdf_of % 2 == 0)[:, None]

    def offsets(self, weights):
        return np.tensordot(weights, self.directions, 1)

    def twins(self, seed):
        random, gmm = np.random.default_rng(seed), self.gmm
        weights = random.uniform(0.7, 1.3), random.normal()
        gaussians = random.integers(gmm.num_gaussians, size=1000)
        noise = random.normal(size=(len(gaussians), gmm.dim)) * gmm.deviations[gaussians]
        spread = SPREAD ** (weights[0] / 2 * self.widens[gaussians])
        simulated = gmm.moved(self.offsets(weights))[gaussians] + spread * noise
        return Twins((gmm.means[gaussians] + noise).astype(np.float32), simulated.astype(np.float32), gaussians)


@pytest.fixture(scope="module")
def places(world):
    return Places(world.gmm)


@pytest.fixture(scope="module")
def learnt(world, places):
    return fit_environments(world.gmm, [places.twins(seed) for seed in range(60)], world.silence)


@pytest.fixture(scope="module")
def space(world, learnt):
    return replace(world.space(num_eigenvoices=3), environments=learnt)


def test_the_first_direction_is_the_severity_with_each_pdfs_own_part(world, places, learnt):
    first = learnt.shift(np.eye(24)[0])(slice(None))
    assert np.linalg.norm(first - places.directions[0]) < 0.15 * np.linalg.norm(first)


def test_the_directions_add_up_to_the_offsets(world, learnt):
    weights, some = np.random.default_rng(0).normal(size=24), world.gmm.gaussians[::3]
    summed = np.tensordot(weights, learnt.directions(some), 1)
    np.testing.assert_allclose(summed, learnt.shift(weights)(some), atol=1e-4)


def test_the_variances_follow_the_severity_within_its_range(learnt):
    at = {severity: learnt.variance_factors(np.array([severity])) for severity in (-1, 1, 2, 9)}
    np.testing.assert_allclose(at[1][::2], SPREAD, rtol=0.08)
    np.testing.assert_allclose(at[1][1::2], 1, rtol=0.08)
    np.testing.assert_array_equal(at[-1], 1)
    np.testing.assert_array_equal(at[9], at[2])


def test_stage_one_tells_the_speaker_from_the_environment(world, places, space):
    speaker, place = world.speaker(), places.offsets([1.2, -1])
    stats = world.stats(world.speak(speaker + place, 3000))
    first = first_stage(world.inputs(space), stats, Voice(world.gmm))
    assert distance(first.voice, speaker + place) < 0.25
    assert distance(first.at_home, speaker) < 0.5
    assert np.median((first.voice.widened.variances / world.gmm.variances)[places.widens[:, 0]]) > 1.4
    assert len(first.voice.weights) == 3


def test_autos_means_keep_what_no_transform_undoes(world, places, space):
    offsets = world.speaker() + places.offsets([1.2, -1])
    utterance, truth = world.speak(offsets, 6000), world.gmm.moved(offsets)

    def error(eigenspace):
        voice = world.adapt(utterance, eigenspace, posteriors=PosteriorSource.SECOND_PASS)
        return np.linalg.norm(voice.features(truth.astype(np.float32)) - voice.means())

    assert error(space) < 0.5 * error(replace(space, environments=None))


def test_autos_variances_change_between_pdfs_and_not_on_average(world, places, space):
    utterance = world.speak(places.offsets([1, 0]), 2000)
    with_them, without = (world.adapt(utterance, each) for each in (space, replace(space, environments=None)))
    change = np.log(with_them.model().variances / without.model().variances)
    assert change[places.widens[:, 0]].mean() - change[~places.widens[:, 0]].mean() > 0.3
    assert abs(change.mean()) < 0.05


def test_a_scaled_model_scores_as_one_with_those_variances(world):
    gmm = world.gmm
    factors = np.random.default_rng(0).uniform(0.5, 2, (gmm.num_pdfs, gmm.dim)).astype(np.float32)
    slow = gmm.with_variances(gmm.variances * factors[gmm.pdf_of])
    np.testing.assert_allclose(gmm.scaled(factors).score_table(), slow.score_table(), rtol=1e-4, atol=1e-4)
    assert gmm.scaled(factors).matches(slow.fingerprint)
