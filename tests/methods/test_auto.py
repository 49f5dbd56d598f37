"""`auto` against the equations of docs/auto.md, with their constants written out."""

from dataclasses import replace

import numpy as np
import pytest
import slow

from kaldi_ev import tuning
from kaldi_ev.adapt.em_loop import Adaptation
from kaldi_ev.adapt.posterior_source import PosteriorSource
from kaldi_ev.methods import auto, fmllr
from kaldi_ev.methods.method import VoiceForm
from kaldi_ev.model.voice import Voice
from kaldi_ev.stats.accumulator import ExtraStats, StatsAccumulator
from kaldi_ev.stats.moments import PosteriorMix
from kaldi_ev.xform.fmllr_solver import TransformStats


def in_space(space, count, first, ridge):
    count, first = np.where(count > 0.02, count, 0), first * (count > 0.02)[:, None]
    return space.centre + space.basis @ slow.mled(space.basis, space.centre, count, first, ridge)


@pytest.fixture(scope="module")
def learnt_space(rough):
    return rough.space(num_eigenvoices=3, tree_depth=2)


@pytest.fixture(scope="module")
def speech(rough):
    """Enough for the transform to leave its prior, from a speaker who is partly outside the space."""
    utterance = rough.speak(rough.speaker() + np.random.default_rng(5).normal(0.2, 0.3, rough.gmm.means.shape), 1500)
    return utterance, slow.frame_clouds(utterance, rough.gmm, rough.silence)


@pytest.fixture(scope="module")
def first_stages(rough, rough_space, speech):
    count, first = slow.moments(speech[1], rough.gmm)
    offsets, tau = in_space(rough_space.si.space, count, first, 1 / 0.3), 1000 * (1 + (2000 / count.sum()) ** 2)
    prior = slow.typical_clouds(rough, rough_space.occupancy + 1, rough.gmm.moved(offsets), tau)
    return offsets, tau, slow.best_transform(speech[1] + prior, rough.sat_model)


@pytest.mark.parametrize(
    ("posteriors", "second_space"),
    [(PosteriorSource.TRANSCRIPT, True), (PosteriorSource.FIRST_PASS, True), (PosteriorSource.FIRST_PASS, False)],
)
def test_all_three_stages(rough, rough_space, speech, first_stages, posteriors, second_space):
    space = rough_space if second_space else replace(rough_space, sat=replace(rough_space.sat, space=None))
    voice, final = rough.adapt(speech[0], space, posteriors=posteriors, num_iters=1), rough.sat_model
    offsets, tau, transform = first_stages
    np.testing.assert_allclose(voice.transform, transform, atol=3e-3)
    count, first = slow.moments(speech[1], final, voice.transform)
    carried = (
        rough.gmm.moved(offsets) @ voice.transform[:, :3].T + voice.transform[:, 3] - final.means
    ) / final.deviations
    trust = tau / (tau + count.sum())
    expected = trust * carried
    if second_space:
        expected = trust / 2 * carried + (1 - trust / 2) * in_space(space.sat.space, count, first, 1 / 0.3)
    if posteriors is PosteriorSource.TRANSCRIPT:
        expected = slow.map_update(count, first, expected, tau / 10)
    np.testing.assert_allclose(voice.model().means, final.moved(expected), atol=1e-3)
    blended_model = (final.variances * space.sat.widening) ** 0.4 * (rough.gmm.variances * space.si.widening) ** 0.6
    np.testing.assert_allclose(voice.model().variances, blended_model, rtol=1e-5)


def test_the_stages_under_learnt_priors(rough, learnt_space, speech):
    voice, final = (
        rough.adapt(speech[0], learnt_space, posteriors=PosteriorSource.FIRST_PASS, num_iters=1),
        rough.sat_model,
    )
    (count, first), ridge, prior = (
        slow.moments(speech[1], rough.gmm),
        1 / learnt_space.discount,
        learnt_space.transform_prior,
    )
    means = rough.gmm.moved(in_space(learnt_space.si.space, count, first, ridge))
    centre = slow.best_transform(slow.typical_clouds(rough, learnt_space.occupancy + 1, means, 1000), final)
    observed = TransformStats.observed(rough.stats(speech[0]), rough.gmm, final)
    np.testing.assert_allclose(voice.transform, prior.solve(observed, centre), atol=3e-3)
    tau = prior.count * (1 + (1000 / count.sum()) ** 2)
    share = tau / (tau + count.sum()) / 2
    carried = (means @ voice.transform[:, :3].T + voice.transform[:, 3] - final.means) / final.deviations
    residual = in_space(learnt_space.sat.space, *slow.moments(speech[1], final, voice.transform), ridge)
    np.testing.assert_allclose(voice.offsets(), share * carried + (1 - share) * residual, atol=1e-3)


def test_under_learnt_priors_the_blend_keeps_the_models_average_variance(rough, learnt_space, rough_space, speech):
    scaled, unscaled = (rough.adapt(speech[0], space).model().variances for space in (learnt_space, rough_space))
    clouds = slow.typical_clouds(rough, learnt_space.occupancy + 1, rough.gmm.means, 1)
    excess = sum(share * np.log(unscaled[g] / rough.sat_model.variances[g]).mean() for share, _, _, g in clouds)
    assert excess > 0.1
    np.testing.assert_allclose(scaled, unscaled * np.exp(-excess), rtol=2e-3)


def test_a_diagonal_transform_stays_diagonal_under_learnt_priors(rough, learnt_space, speech):
    matrix = rough.adapt(speech[0], learnt_space, fmllr_update_type="diag").transform[:, :3]
    np.testing.assert_array_equal(matrix, np.diag(np.diag(matrix)))


def test_posteriors_of_an_adapted_pass_get_two_iterations_and_no_ubm(rough, learnt_space):
    adaptation = Adaptation(rough.inputs(learnt_space), PosteriorSource.SECOND_PASS)
    posterior_mix = adaptation.posterior_mix([rough.speak(0, 100)])
    assert (posterior_mix.ubm_weight, posterior_mix.supervised, adaptation.iterations(posterior_mix)) == (0, False, 2)


def test_blend_gives_fmllr_the_variances_between_the_two_models(rough, speech):
    plain, blended_model = (
        rough.adapt(speech[0], method=name, variance_blend=0.25) for name in ("fmllr", "fmllr+blend")
    )
    np.testing.assert_array_equal(blended_model.transform, plain.transform)
    expected = rough.sat_model.variances**0.75 * rough.gmm.variances**0.25
    gaussians, speech_share = rough.inputs().typical_speech
    expected /= np.exp(speech_share @ np.log(expected / rough.sat_model.variances)[gaussians].mean(axis=1))
    np.testing.assert_allclose(blended_model.model().variances, expected, rtol=1e-5)
    too_short = rough.adapt(rough.speak(0, 30), method="fmllr+blend")
    np.testing.assert_array_equal(too_short.model().variances, rough.gmm.variances)


def test_with_no_blend_or_no_second_model_variances_are_only_widened(rough, rough_space, speech, world):
    voice = rough.adapt(speech[0], rough_space, variance_blend=0)
    np.testing.assert_allclose(voice.model().variances, rough.sat_model.variances * rough_space.sat.widening)
    space = world.space(num_eigenvoices=3)
    voice = world.adapt(world.speak(0, 50), space)
    np.testing.assert_allclose(voice.model().variances, world.gmm.variances * space.sat.widening)


def test_a_transform_alone(rough, rough_space, speech, first_stages):
    adapted = Adaptation(rough.inputs(rough_space, num_iters=1), form=VoiceForm.TRANSFORM).adapt([speech[0]])
    np.testing.assert_allclose(adapted.voice.transform, first_stages[2], atol=3e-3)
    values = [slow.transform_objective(t, speech[1], rough.sat_model) for t in (adapted.voice.transform, np.eye(3, 4))]
    assert adapted.voice.shift is None and adapted.gain == pytest.approx(values[0] - values[1], rel=1e-3)


@pytest.mark.parametrize("posteriors", [PosteriorSource.TRANSCRIPT, PosteriorSource.FIRST_PASS])
def test_means_alone(rough, rough_space, speech, first_stages, posteriors):
    voice, gmm = rough.adapt(speech[0], rough_space, VoiceForm.MEANS, posteriors, num_iters=1), rough.gmm
    (offsets, tau, _), (count, first) = first_stages, slow.moments(speech[1], gmm)
    rest = first - count[:, None] * offsets
    offsets = offsets + slow.regression(gmm, gmm.moved(offsets), count, rest, tau, [range(len(count))])[0]
    if posteriors is PosteriorSource.TRANSCRIPT:
        offsets = slow.map_update(count, first, offsets, tau / 10)
    np.testing.assert_allclose(voice.offsets(), offsets, atol=1e-3)
    np.testing.assert_allclose(voice.model().variances, gmm.variances * rough_space.si.widening, rtol=1e-6)
    assert voice.transform is None


@pytest.mark.parametrize(("count", "weight"), [(0, 0.6), (300, 0.6), (750, 0.3), (1200, 0), (5000, 0)])
def test_the_ubm_fades_as_speech_grows(rough, rough_space, count, weight):
    utterance = rough.speak(0, count, among=np.flatnonzero(rough.gmm.pdf_of > 5))
    silence = rough.speak(0, 100, among=[0])
    posterior_mix = Adaptation(rough.inputs(rough_space, silence_weight=0), PosteriorSource.FIRST_PASS).posterior_mix(
        [utterance, silence]
    )
    assert posterior_mix.ubm_weight == pytest.approx(weight) and not posterior_mix.supervised


@pytest.mark.parametrize(("count", "tau"), [(0, 401_000), (100, 401_000), (1000, 5000), (4000, 1250)])
def test_the_transforms_prior_eases(count, tau):
    assert fmllr.prior_count_for(count) == pytest.approx(tau)


def test_frames_from_the_ubm_count_double_but_never_more_than_once(rough, rough_space):
    stats = rough.stats(rough.speak(0, 5))
    ridges = [
        rough.inputs(replace(rough_space, discount=discount), **options).ridge(
            replace(stats, posterior_mix=PosteriorMix(ubm))
        )
        for discount, ubm, options in ((0.3, 0, {}), (0.3, 0.5, {}), (0.8, 1, {}), (0.3, 1, {"discount": 2}))
    ]
    assert ridges == pytest.approx([1 / 0.3, 1 / 0.45, 1, 0.5]) and rough.inputs(prior=False).ridge(stats) == 0


@pytest.mark.parametrize(("frames", "full"), [(400, [False, False, True]), (1400, [False, True, True])])
def test_early_iterations_stop_at_stage_one_while_speech_is_short(rough, rough_space, frames, full):
    utterance, inputs = rough.speak(rough.speaker(), frames), rough.inputs(rough_space)
    adaptation, voice = Adaptation(inputs, PosteriorSource.FIRST_PASS), Voice(rough.gmm)
    accumulator = StatsAccumulator(rough.gmm, inputs.pdf_weights, [utterance], adaptation.posterior_mix([utterance]))
    assert len(full) == tuning.ITERATIONS
    for whole in full:
        stats = accumulator.accumulate(voice, ExtraStats(rough.sat_model))[0]
        voice = (auto.estimate if whole else auto.stage_one)(inputs, stats, Voice(rough.gmm))
    np.testing.assert_array_equal(adaptation.adapt([utterance]).voice.model().means, voice.model().means)


def test_silence_is_weighted_for_the_ubm_even_if_the_caller_names_none(rough, rough_space):
    models = replace(rough.inputs(rough_space).models, silence_pdfs=np.zeros(0, int))
    weights = models.pdf_weights(0.25)
    assert weights.given.min() == 1 and np.flatnonzero(weights.ubm == 0.25).tolist() == [0, 5]
    np.testing.assert_allclose(weights.prior, (rough_space.occupancy + 1) / (rough_space.occupancy + 1).sum())
    assert np.flatnonzero(replace(models, silence_pdfs=np.array([2])).pdf_weights(0).ubm == 0).tolist() == [2]
    np.testing.assert_allclose(rough.inputs().pdf_weights.prior, rough.gmm.sizes / rough.gmm.num_gaussians)
