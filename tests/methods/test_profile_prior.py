"""A profile as the prior of `auto`, on planted speakers."""

from dataclasses import replace

import numpy as np
import pytest

from kaldi_ev.adapt.em_loop import Adaptation
from kaldi_ev.adapt.profile import StoredSpeaker
from kaldi_ev.spaces.trust import _lasting_shape
from kaldi_ev.util.arrays import apply_affine


def profile_of(adaptation, utterance):
    stats = adaptation.accumulate([utterance], adaptation.adapt([utterance]).voice)
    return StoredSpeaker.new(adaptation.unadapted.gmm).joined(stats, [])


def fit(voice, utterance):
    likes = voice.log_likelihoods(utterance.feats)
    return likes[np.arange(len(likes)), utterance.posteriors.label].mean() + voice.log_jacobian


def speakers(world):
    """One who lies in the space, one whom only a transform describes, and one with an accent."""
    random = np.random.default_rng(3)
    turn = np.eye(4, 5) + random.normal(0, 0.1, (4, 5))
    turned = (apply_affine(turn, world.gmm.means) - world.gmm.means) / world.gmm.deviations
    accent = random.normal(0, 0.7, (30, 4))[world.gmm.pdf_of]
    return {"space": 2 * world.speaker(), "transform": turned, "accent": accent}


@pytest.mark.parametrize("kind", ["space", "transform", "accent"])
@pytest.mark.parametrize("has_space", [True, False])
def test_a_few_frames_and_a_profile_give_the_whole_speaker(world, kind, has_space):
    speaker, adaptation = speakers(world)[kind], Adaptation(world.inputs(world.space() if has_space else None))
    enrolled, few, later = (world.speak(speaker, frames, frames) for frames in (9000, 3, 2000))
    profile = profile_of(adaptation, enrolled)
    only, alone = fit(adaptation.of_profile(profile).voice, later), fit(adaptation.adapt([few]).voice, later)
    assert only > alone + 0.05
    assert fit(adaptation.given(profile).adapt([few]).voice, later) > only - 0.15 * (only - alone)


@pytest.mark.parametrize("learn_priors", [True, False])
def test_with_a_few_frames_the_transform_stays_at_the_profiles(world, learn_priors):
    speaker, adaptation = speakers(world)["transform"], Adaptation(world.inputs(world.space(learn_priors=learn_priors)))
    profile, few = profile_of(adaptation, world.speak(speaker, 9000)), world.speak(speaker, 3)
    own = adaptation.of_profile(profile).voice.transform
    refined, alone = (each.adapt([few]).voice.transform - own for each in (adaptation.given(profile), adaptation))
    assert np.linalg.norm(refined) < 0.2 * np.linalg.norm(alone)


def test_much_new_speech_overrules_a_profile(world):
    adaptation, speaker = Adaptation(world.inputs(world.space())), world.speaker()
    speech, later = (world.speak(speaker + 1, 9000, seed) for seed in (1, 2))
    own = adaptation.given(profile_of(adaptation, world.speak(speaker, 500)))
    with_it, without = (fit(each.adapt([speech]).voice, later) for each in (own, adaptation))
    assert with_it == pytest.approx(without, abs=0.02)


def test_another_method_takes_the_profiles_speech_as_more_of_the_same(world):
    adaptation = Adaptation(world.inputs(method="map"))
    first, second = (world.speak(world.speaker(), 300, seed) for seed in (1, 2))
    profile = StoredSpeaker.new(world.gmm).joined(world.stats(first), [])
    both = adaptation.adapt([first, second]).voice
    np.testing.assert_allclose(adaptation.given(profile).adapt([second]).voice.offsets(), both.offsets(), atol=1e-4)


def test_mapped_statistics_are_those_of_the_mapped_frames(world):
    single = np.flatnonzero(world.gmm.sizes[world.gmm.pdf_of] == 1)  # so the frames keep their Gaussians
    utterance, turn = world.speak(0, 500, among=single), np.eye(4, 5) + np.random.default_rng(0).normal(0, 0.1, (4, 5))
    expected = world.stats(replace(utterance, feats=apply_affine(turn, utterance.feats).astype("f4")))
    found = world.stats(utterance).mapped(turn, world.gmm)
    np.testing.assert_allclose(found.first, expected.first, atol=1e-2)
    np.testing.assert_allclose(found.outer, expected.outer, rtol=1e-3, atol=0.1)


def test_the_prior_for_later_speech_is_loose_where_speakers_differ_and_stiff_where_their_pieces_do():
    errors, contrasts = np.random.default_rng(0).normal(size=(2, 2000, 50))
    errors[:, 0] *= 2
    contrasts[:, 1] *= 2
    assert _lasting_shape(np.eye(3, 50), errors, contrasts) == pytest.approx([4, 0.25, 1, 1], rel=0.2)
