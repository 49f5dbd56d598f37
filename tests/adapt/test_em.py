"""Properties of the statistics and of the EM loop."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from worlds import distance

from kaldi_ev.adapt.em_loop import Adaptation
from kaldi_ev.adapt.online import OnlineState
from kaldi_ev.adapt.posterior_source import PosteriorSource
from kaldi_ev.adapt.totals import GainTotals
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.methods.method import VoiceForm
from kaldi_ev.stats import batches
from kaldi_ev.stats.moments import PosteriorMix, Stats
from kaldi_ev.stats.pdf_post import PdfPost
from kaldi_ev.stats.posteriors import Posteriors


@pytest.fixture(scope="module")
def space(world):
    return world.space(num_eigenvoices=3)


def assert_close(one, other):
    assert one.gaussians.tolist() == other.gaussians.tolist()
    for name in ("count", "first", "outer"):
        np.testing.assert_allclose(
            getattr(one, name), getattr(other, name), rtol=1e-4, atol=2e-2 if name == "outer" else 1e-3
        )


@given(
    st.lists(st.integers(1, 80), min_size=1, max_size=6),
    st.randoms(),
    st.integers(0, 6),
    st.sampled_from([7, 50, 8192]),
)
def test_statistics_depend_on_neither_order_nor_jobs_nor_batches(world, lengths, random, cut, batch):
    utterances = [world.speak(0, length, seed) for seed, length in enumerate(lengths)]
    whole, shuffled = world.stats(*utterances), random.sample(utterances, len(utterances))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(batches, "BATCH_FRAMES", batch)
        assert_close(world.stats(*shuffled[:cut]) + world.stats(*shuffled[cut:]), whole)


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from(["ev", "robust-ev", "mllr", "fmllr", "kernel"]))
def test_likelihood_never_falls_under_em(world, space, seed, method):
    utterance = world.speak(2 * world.speaker(seed), 1200, seed)
    if method == "kernel":
        space, method = world.space(space="kernel", num_eigenvoices=3), "ev"
    likes = []
    for iterations in range(1, 5):
        voice = world.adapt(utterance, space, method=method, prior=False, num_iters=iterations)
        likes.append(
            voice.log_likelihoods(utterance.feats)[np.arange(1200), utterance.posteriors.label].mean()
            + voice.log_jacobian
        )
    assert all(after >= before - 1e-4 for before, after in pairwise(likes))


def test_incremental_statistics_add_up_to_the_batch_ones(world, space):
    utterances = [world.speak(world.speaker(), 100, seed) for seed in range(4)]
    state = OnlineState(
        Adaptation(world.inputs(space, method="fmllr", fmllr_min_count=1e6))
    )  # frames stay shared alike
    for utterance in utterances:
        state.add(utterance)
    assert_close(state.profile.stats, world.stats(*utterances))


def test_a_voice_for_later_utterances_is_under_the_prior_that_was_learnt_for_those(world, space):
    utterance, prior, transforms = world.speak(world.speaker() + 0.5, 800), space.transform_prior, []
    for changed in ({}, {"variances": prior.variances / 100}, {"lasting": prior.lasting / 100}):
        state = OnlineState(Adaptation(world.inputs(replace(space, transform_prior=replace(prior, **changed)))))
        state.add(utterance)
        transforms.append(state.adapted.transform)
    assert np.array_equal(transforms[0], transforms[1])
    assert not np.allclose(transforms[0], transforms[2], atol=1e-3)


def test_gaussians_alone_find_the_speaker(world, space):
    offsets = world.speaker()
    utterance = replace(world.speak(offsets, 5000), posteriors=None)
    assert (
        distance(
            Adaptation(world.inputs(space, method="ev", num_iters=8), PosteriorSource.UBM).adapt([utterance]).voice,
            offsets,
        )
        < 0.3
    )


@given(st.lists(st.floats(0.001, 1), min_size=1, max_size=200))
def test_pruning_keeps_the_mass(world, masses):
    count = len(masses)
    entries = PdfPost.of(world.gmm, np.arange(count), np.arange(count) % 30, np.float32(masses))
    assert entries.pruned(0.5).mass.sum() == pytest.approx(sum(masses), abs=0.251)


@pytest.mark.parametrize(
    "method", ["auto", "ev", "robust-ev", "sev", "rsw", "map", "smap", "mllr", "smllr", "fmllr", "smllr+sev"]
)
@pytest.mark.parametrize("prior", [True, False])
def test_identical_frames_and_no_frames_give_finite_output(world, space, method, prior):
    one = world.speak(0, 1)
    same = world.speak(0, 1500)
    same.feats[:], same.posteriors.label[:] = one.feats, one.posteriors.label
    adaptation = Adaptation(world.inputs(space, method=method, prior=prior))
    for adapted in (adaptation.adapt([same]), adaptation.adapt([]), adaptation.estimate(Stats.empty(4))):
        assert np.isfinite(adapted.voice.log_likelihoods(one.feats)).all() and np.isfinite(adapted.gain)


def soft(utterance):
    post = utterance.posteriors
    twice = Posteriors(
        post.num_frames, np.repeat(post.frame, 2), np.repeat(post.label, 2), np.repeat(post.weight / 2, 2)
    )
    return replace(utterance, posteriors=twice)


@pytest.mark.parametrize(
    ("method", "posteriors", "lattice", "options", "posterior_mix", "iterations"),
    [
        ("map", PosteriorSource.UNDECLARED, False, {}, PosteriorMix(supervised=True), 1),
        ("map", PosteriorSource.UNDECLARED, True, {}, PosteriorMix(), 1),
        ("ev", PosteriorSource.TRANSCRIPT, True, {}, PosteriorMix(supervised=True, prune_posteriors=True), 2),
        ("ev", PosteriorSource.UNDECLARED, True, {}, PosteriorMix(prune_posteriors=True), 1),
        ("ev", PosteriorSource.UNDECLARED, True, {"prior": False}, PosteriorMix(), 2),
        ("ev", PosteriorSource.FIRST_PASS, True, {}, PosteriorMix(prune_posteriors=True), 2),
        ("ev", PosteriorSource.UBM, False, {"num_iters": 5}, PosteriorMix(1.0), 5),
        ("auto", PosteriorSource.UNDECLARED, True, {}, PosteriorMix(0.6, prune_posteriors=True), 3),
        ("auto", PosteriorSource.UNDECLARED, False, {}, PosteriorMix(supervised=True), 3),
    ],
)
def test_what_the_posteriors_are_taken_for(
    world, space, method, posteriors, lattice, options, posterior_mix, iterations
):
    adaptation, utterance = Adaptation(world.inputs(space, method=method, **options), posteriors), world.speak(0, 20)
    assert adaptation.posterior_mix([soft(utterance) if lattice else utterance]) == posterior_mix
    assert adaptation.iterations(posterior_mix) == iterations


def test_a_speaker_with_little_speech_is_warned_of_and_all_are_totalled(world, space, caplog):
    adaptation, totals = Adaptation(world.inputs(space, method="ev")), GainTotals()
    results = [adaptation.adapt_speaker(f"s{frames}", [world.speak(1, frames)]) for frames in (24, 26)]
    for adapted in (*results, adaptation.adapt_speaker("none", [])):
        totals.add(adapted)
    assert [record.args[0] for record in caplog.records] == ["s24"]
    assert (
        str(totals)
        == f"log-likelihood gain {sum(r.gain for r in results) / 50:.4f} per frame over 50 frames, 3 speakers"
    )


def test_an_online_state_skips_what_it_has_heard_and_refuses_what_it_cannot_use(world, space):
    adaptation, utterance = Adaptation(world.inputs(space)), world.speak(0, 30)
    first = OnlineState(adaptation)
    first.add(replace(utterance, key="failed", posteriors=None))
    first.add(utterance)
    again = OnlineState(adaptation, first.profile)
    again.add(utterance)
    again.add(replace(utterance, key="failed", posteriors=None), ubm=True)
    assert again.repeats == 1
    assert again.profile.stats.total == pytest.approx(60)
    assert again.profile.heard == ("u 30", "failed 30")
    kernel = Adaptation(world.inputs(world.space(space="kernel", num_eigenvoices=3), method="ev"))
    assert kernel.chain.can_use(kernel.inputs, kernel.accumulate([utterance], kernel.unadapted))
    for method, stats in (
        (adaptation, replace(first.profile.stats, outer=None)),
        (kernel, replace(first.profile.stats, terms=np.ones((1, 4)))),
    ):
        with pytest.raises(KaldiEvError, match="another method"):
            OnlineState(method, replace(first.profile, stats=stats))


@pytest.mark.parametrize(
    ("posteriors", "frames"),
    [
        (PosteriorSource.TRANSCRIPT, 0),
        (PosteriorSource.FIRST_PASS, 0),
        (PosteriorSource.UNDECLARED, 0),
        (PosteriorSource.UBM, 9),
    ],
)
def test_speech_without_posteriors_counts_only_when_none_are_expected(world, space, caplog, posteriors, frames):
    adaptation, bare = Adaptation(world.inputs(space), posteriors), replace(world.speak(0, 9), posteriors=None)
    state = OnlineState(adaptation)
    assert (state.adapted.frames, state.adapted.gain, state.adapted.voice.shift) == (0, 0, None)
    state.add(bare)
    assert state.adapted.frames == pytest.approx(frames) == adaptation.adapt_speaker("s", [bare]).frames
    assert len(state.profile.heard) == len(caplog.records) == bool(frames)


def test_no_adaptation_has_no_frames_and_no_gain(world):
    adapted = Adaptation(world.inputs(method="si")).adapt_speaker("s", [world.speak(1, 9)])
    assert (adapted.frames, adapted.gain, adapted.voice.shift) == (0, 0, None)
    assert str(GainTotals()) == "log-likelihood gain 0.0000 per frame over 0 frames, 0 speakers"


@pytest.mark.parametrize("method", ["ev", "fmllr"])
def test_each_iterations_gain_is_the_rise_of_the_log_likelihood(world, space, method):
    utterance, likes = world.speak(3 * world.speaker(), 700), []
    voices = [
        world.adapt(utterance, space, method=name, num_iters=n) for name, n in (("si", 1), (method, 1), (method, 2))
    ]
    for voice in voices:
        likes.append(voice.log_likelihoods(utterance.feats)[np.arange(700), utterance.posteriors.label].mean())
        likes[-1] += voice.log_jacobian
    adaptation = Adaptation(world.inputs(space, method=method, num_iters=2))
    first, second = (adaptation.adapt_speaker("s", [utterance]).gains for _ in range(2))
    np.testing.assert_allclose(first, np.diff(likes), atol=1e-4)
    assert second == first[:1]


def test_a_likelihood_that_falls_is_warned_of(world, space, caplog):
    adaptation, utterance = Adaptation(world.inputs(space, method="ev")), world.speak(0, 100)
    adaptation.adapt_speaker("fine", [utterance])
    assert not caplog.records
    wrong = replace(space, si=replace(space.si, space=replace(space.si.space, centre=space.si.space.centre + 2)))
    Adaptation(world.inputs(wrong, method="ev")).adapt_speaker("bad", [utterance])
    assert "speaker 'bad' fell by" in caplog.text and "iteration 1" in caplog.text


@pytest.mark.parametrize(
    ("posteriors", "ubm", "supervised"),
    [
        (PosteriorSource.TRANSCRIPT, False, True),
        (PosteriorSource.UNDECLARED, False, True),
        (PosteriorSource.TRANSCRIPT, True, False),
        (PosteriorSource.FIRST_PASS, False, False),
    ],
)
def test_an_online_state_is_supervised_while_all_of_its_speech_is(world, space, posteriors, ubm, supervised):
    state = OnlineState(Adaptation(world.inputs(space), posteriors))
    for each in (False, ubm, False):
        state.add(world.speak(0, 30), each)
    assert state.profile.stats.posterior_mix == PosteriorMix(supervised=supervised)


def test_a_method_without_a_transform_is_the_prior_of_one_from_the_same_statistics(world, space):
    utterance = world.speak(world.speaker(), 300)
    adapted = Adaptation(world.inputs(space, method="ev", num_iters=1), with_transform=True).adapt([utterance])
    assert adapted.voice.transform is None
    np.testing.assert_allclose(
        adapted.transform, world.adapt(utterance, space, method="ev+fmllr", num_iters=1).transform
    )


def test_going_from_autos_means_to_a_transform_alone_is_no_fall(rough, rough_space, caplog):
    adaptation = Adaptation(rough.inputs(rough_space), form=VoiceForm.TRANSFORM)
    assert adaptation.adapt_speaker("s", [rough.speak(3 * rough.speaker(), 300)]).gains[-1] < -0.3
    assert not caplog.records
