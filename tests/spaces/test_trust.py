"""What training learns, on planted speakers whose microphones and whose frames' dependence are known."""

from dataclasses import replace

import numpy as np
import pytest

from kaldi_ev.adapt.training_stats import TrainingAccumulator
from kaldi_ev.options import TrainOptions
from kaldi_ev.spaces import trust
from kaldi_ev.spaces.build import build
from kaldi_ev.stats.posteriors import Posteriors, Utterance
from kaldi_ev.util.sampling import EvenSample

TILT = np.array([1.0, -1.0, 0.0, 0.0])  # the one way in which the planted microphones differ


def trained(world, repeats=1, by_speaker=0.0, by_utterance=0.0, speakers=16, size=4, **options):
    """Every frame is said `repeats` times. Features move along TILT for each speaker, and for each utterance."""
    random, options = np.random.default_rng(3), TrainOptions(num_eigenvoices=3, precision="full", **options)
    accumulate, training = TrainingAccumulator(world.system, options), []
    for number in range(speakers):
        utterances, microphone = [], by_speaker * random.normal()
        for take in range(10):
            said = world.speak(size * world.speaker(100 + number), 600 // repeats, 10 * number + take)
            feats = said.feats + np.float32((microphone + by_utterance * random.normal()) * TILT)
            labels = Posteriors.from_alignment(np.repeat(said.posteriors.label, repeats))
            utterances.append(Utterance("u", np.repeat(feats, repeats, axis=0), labels))
        training.append((f"s{number:02}", accumulate(utterances)))
    return build(world.system, training, options)


def test_the_discount_follows_how_often_a_frame_is_repeated(world):
    twice, six_times = (trained(world, repeats).discount for repeats in (2, 6))
    assert twice == pytest.approx(1 / 2, rel=0.3) and six_times == pytest.approx(twice / 3, rel=0.15)


def test_the_prior_loosens_as_the_space_misses_more_of_a_stranger(world):
    within, beyond = (trained(world, by_speaker=move, size=1).transform_prior.count for move in (0.0, 0.4))
    assert beyond < within / 2


def test_the_freest_direction_is_the_one_in_which_utterances_differ(world):
    prior = trained(world, by_utterance=0.3).transform_prior
    change = (prior.directions[0].reshape(4, 1, 5) @ prior.whitening)[:, 0]
    assert abs(change[:, -1] @ TILT) / np.linalg.norm(change) / np.linalg.norm(TILT) > 0.9
    assert prior.variances[0] > 5 * prior.variances[1]
    assert prior.variances.sum() + (20 - len(prior.variances)) * prior.other_variance == pytest.approx(20, rel=1e-4)


def test_the_learnt_shape_follows_a_new_utterances_microphone_better_than_a_round_one(world):
    space, clean = trained(world, by_utterance=0.3), world.speak(4 * world.speaker(), 400)
    prior = space.transform_prior
    round_ = replace(prior, variances=np.ones_like(prior.variances), other_variance=1.0)
    tilted, missed = replace(clean, feats=clean.feats + np.float32(0.6 * TILT)), []
    for each in (prior, round_):
        heard = [world.adapt(u, replace(space, transform_prior=each)).features(u.feats) for u in (clean, tilted)]
        missed.append(np.abs(heard[0] - heard[1]).mean())
    assert missed[0] < 0.6 * missed[1]


def test_nothing_is_learnt_if_the_user_says_so(world):
    space = trained(world, repeats=6, speakers=4, learn_priors=False)
    assert (space.discount, space.transform_prior) == (0.3, None)


def test_two_speakers_give_a_usable_prior(world):
    prior = trained(world, speakers=2).transform_prior
    assert 100 <= prior.count <= 3000 and prior.other_variance > 0 and np.isfinite(prior.directions).all()


def test_held_out_errors_are_those_of_leaving_each_speaker_out():
    random = np.random.default_rng(0)
    places, values = random.normal(size=(9, 3)), random.normal(5, 1, (9, 2))
    kernel = places @ places.T / (places**2).sum(axis=1).mean() + 100
    centred, expected = values - values.mean(axis=0), []
    for out in range(9):
        rest = np.arange(9) != out
        fit = np.linalg.solve(kernel[rest][:, rest] + 0.05 * np.eye(8), centred[rest])
        expected.append(centred[out] - kernel[out, rest] @ fit)
    np.testing.assert_allclose(trust._held_out_errors(places, values), expected, atol=1e-8)


def test_a_sample_of_many_pieces_stays_bounded_and_even():
    sample = EvenSample(10)
    for number in range(100):
        sample.add(number)
    assert sample.items == list(range(0, 100, 16))
