from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import logsumexp
from worlds import distance

from kaldi_ev.adapt.em_loop import Adaptation
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.methods.kev import KernelObjective
from kaldi_ev.options import TrainOptions
from kaldi_ev.spaces.build import build
from kaldi_ev.spaces.kernel import KernelSpeaker, guarded_log
from kaldi_ev.stats.moments import Stats


@pytest.fixture(scope="module")
def space(world):
    return world.space(space="kernel", num_eigenvoices=4)


def kernel_pca(kernel):
    """The paper's alpha / sqrt(lambda), and the mean kernel values that equation 8 needs."""
    points = kernel.references.astype(float)
    gram = np.exp(-kernel.beta * ((points[:, :, None] - points[:, None]) ** 2).sum(-1)).sum(0)
    centring = np.eye(len(gram)) - 1 / len(gram)
    values, alpha = np.linalg.eigh(centring @ gram @ centring)
    values, alpha = values[::-1][:4], alpha[:, ::-1][:, :4]
    return gram, values, alpha * np.sign((alpha * kernel.mixing).sum(0))


def length(kernel, gaussian, mix, unadapted=0.0):
    """Of a mix of the references' images and the unadapted model's."""
    points, mix = np.r_[kernel.references[gaussian].astype(float), np.zeros((1, 4))], np.append(mix, unadapted)
    return np.sqrt(mix @ np.exp(-kernel.beta * ((points[:, None] - points) ** 2).sum(-1)) @ mix)


@pytest.mark.parametrize("normalise", [True, False])
def test_likelihoods_are_equation_6(world, space, normalise):
    gmm, kernel, utterance = world.gmm, space.si.space, world.speak(world.speaker(), 200)
    voice = world.adapt(utterance, space, method="ev", kernel_normalise=normalise)
    _, values, alpha = kernel_pca(kernel)
    weights = voice.weights * np.sqrt(values / len(alpha))  # ours have unit variance
    ours = voice.log_likelihoods(utterance.feats[:5])
    for t, pdf in enumerate(utterance.posteriors.label[:5]):
        scores = []
        for g in range(gmm.starts[pdf], gmm.starts[pdf + 1]):
            means = gmm.means[g] + gmm.deviations[g] * kernel.references[g]
            k = np.exp(-kernel.beta * ((utterance.feats[t] - means) ** 2 / gmm.variances[g]).sum(1))
            b = alpha.T @ k - k.mean() * alpha.sum(0)
            value = k.mean() + weights / np.sqrt(values) @ b
            if normalise:
                value /= length(kernel, g, 1 / len(alpha) + alpha @ (weights / np.sqrt(values)))
            squared = -np.log(value) / kernel.beta if value > 0 else np.inf
            scores.append(np.log(gmm.weights[g]) - (np.log(2 * np.pi * gmm.variances[g]).sum() + squared) / 2)
        assert ours[t, pdf] == pytest.approx(logsumexp(scores), abs=1e-3)


def test_start_is_equation_8(space):
    kernel = space.si.space
    gram, values, alpha = kernel_pca(kernel)
    si = np.exp(-kernel.beta * (kernel.references.astype(float) ** 2).sum(-1)).sum(0)
    expected = (si + gram.mean() - gram.mean(1) - si.mean()) @ alpha / np.sqrt(values)
    np.testing.assert_allclose(kernel.start * np.sqrt(values / len(alpha)), expected, atol=1e-6)


@pytest.mark.parametrize("size", [0.5, 60])  # the second makes some kernel values negative
def test_gradient_agrees_with_finite_differences(world, space, size):
    kernel = space.si.space
    stats = world.stats(world.speak(world.speaker(), 200), kernel=kernel)
    cost, point = (
        KernelObjective.of(kernel, stats, True).cost,
        np.append(size * np.random.default_rng(0).normal(size=4), 0.3),
    )
    steps = [cost(point + step, 2)[0] - cost(point - step, 2)[0] for step in 1e-6 * np.eye(5)]
    np.testing.assert_allclose(cost(point, 2)[1], np.array(steps) / 2e-6, rtol=1e-4)


@given(
    st.sampled_from(["ev", "robust-ev"]),
    st.floats(-1e3, 1e3),
    st.floats(0, 100),
    st.integers(0, 400),
    st.booleans(),
    st.booleans(),
)
def test_the_weights_are_bounded_for_any_input(world, space, method, shift, scale, frames, prior, normalise):
    utterance = world.speak(world.speaker(frames), frames, frames)
    utterance = replace(utterance, feats=np.float32(scale * utterance.feats + shift))
    voice = world.adapt(utterance, space, method=method, prior=prior, kernel_normalise=normalise)
    assert (np.abs(voice.weights[:4]) <= np.abs(space.si.space.coordinates[:, 0]).max(axis=0)).all()
    assert 0 <= voice.kernel.unadapted <= 1 and np.isfinite(voice.log_likelihoods(utterance.feats[:3])).all()


def test_a_small_beta_gives_linear_eigenvoices(world):
    utterance = world.speak(world.speaker(), 500)
    kernel, linear = (
        world.adapt(utterance, world.space(num_eigenvoices=3, **options), method="ev")
        for options in ({"space": "kernel", "kernel_beta": 1e-4}, {})
    )
    np.testing.assert_allclose(kernel.weights, linear.weights, atol=0.02)


def test_units_are_those_in_which_pca_measures_the_speakers(rough):
    kernel, linear, plain = (
        rough.space(num_eigenvoices=2, **options).si.space.coordinates
        for options in ({"space": "kernel", "kernel_beta": 1e-4, "units": "means"}, {"units": "means"}, {})
    )
    assert np.abs(kernel - linear).max() < 0.05 * np.abs(plain - linear).max()


@pytest.mark.parametrize("method", ["ev", "robust-ev"])
def test_preimage_is_near_a_planted_speaker(world, space, method):
    offsets = space.si.space.references[:, 3]
    assert distance(world.adapt(world.speak(offsets, 5000), space, method=method), offsets) < 0.5


def test_a_kernel_value_that_is_not_positive_gives_finite_output(world, space):
    speaker, feats = KernelSpeaker(space.si.space, np.full(4, 80.0)), 30 * world.speak(0, 50).feats
    assert (space.si.space.ratios(feats, np.arange(50)) @ speaker.mix).min() < 0
    assert np.isfinite(next(speaker.likes(feats))).all() and np.isfinite(speaker.preimage(slice(None))).all()


def test_many_speakers_are_merged_into_fewer_references(world):
    kernel = world.space(space="kernel", kernel_references=6).si.space
    assert kernel.references.shape[1] == 6 and kernel.coordinates.shape == (24, 1, 5)


@pytest.mark.parametrize("method", ["sev", "rsw", "smllr+ev"])
def test_methods_that_do_not_fit_list_the_choices(world, space, method):
    with pytest.raises(KaldiEvError, match=r"does not fit a kernel space.*robust-ev"):
        world.adapt(world.speak(0, 10), space, method=method)


def kernel_values(kernel, points, gaussian):
    """k between each of `points` (n, D), in standard deviations, and each reference."""
    return np.exp(-kernel.beta * ((points[:, None] - kernel.references[gaussian].astype(float)) ** 2).sum(-1))


def test_robust_likelihoods_are_equation_9(world, space):
    gmm, kernel, feats = world.gmm, space.si.space, world.speak(0, 30).feats
    speaker = KernelSpeaker(kernel, np.array([0.3, -0.2, 0.1, 0.2]), 0.4)
    for gaussian in (0, 17):
        near = gmm.means[gaussian] + (feats - feats.mean(0)) / 5
        points = (near - gmm.means[gaussian]) / gmm.deviations[gaussian]
        k, unadapted = kernel_values(kernel, points, gaussian), np.exp(-kernel.beta * (points**2).sum(1))
        value = 0.4 * unadapted + 0.6 * k.mean(1) + k @ kernel.mixing @ speaker.weights / k.shape[1]
        value /= length(kernel, gaussian, (0.6 + kernel.mixing @ speaker.weights) / k.shape[1], 0.4)
        expected = np.log(value / unadapted) / (2 * kernel.beta)
        np.testing.assert_allclose(speaker.gains(near, np.full(30, gaussian)), expected, atol=1e-4)


def test_robust_weight_finds_the_unadapted_model_far_from_every_reference(world):
    models = [(f"m{n}", world.gmm.moved(world.speaker(n) + np.array([0.8, 0, 0, -0.8]))) for n in range(12)]
    space = build(world.system, world.training, TrainOptions(space="kernel", num_eigenvoices=3), reference_means=models)
    utterance = world.speak(0, 1500)
    plain, robust = (world.adapt(utterance, space, method=method) for method in ("ev", "robust-ev"))
    likes = [
        v.log_likelihoods(utterance.feats)[np.arange(1500), utterance.posteriors.label].mean() for v in (plain, robust)
    ]
    assert robust.weights[-1] > 0.5 and plain.kernel.unadapted == 0 and likes[1] > likes[0] + 0.1
    np.testing.assert_allclose(robust.kernel.weights, (1 - robust.weights[-1]) * robust.weights[:-1])
    assert np.abs(robust.offsets()).mean() < 0.5 * np.abs(plain.offsets()).mean()


@pytest.mark.parametrize("method", ["ev", "robust-ev"])
def test_the_gain_is_that_of_the_gaussians_likelihoods(world, space, method):
    kernel, alone = space.si.space, np.flatnonzero(world.gmm.sizes[world.gmm.pdf_of] == 1)
    utterance = world.speak(world.speaker(), 300, among=alone)
    voice = world.adapt(utterance, space, method=method, num_iters=1)
    gaussians = world.gmm.starts[utterance.posteriors.label]
    gains = [
        each.gains(utterance.feats, gaussians).sum() for each in (voice.kernel, KernelSpeaker(kernel, kernel.start))
    ]
    assert voice.shift_gain == pytest.approx(gains[0] - gains[1], rel=1e-3) and voice.shift_gain > 0


def test_the_guarded_logarithm_is_mirrored_below_its_floor():
    values = np.array([3.0, 0.02, 0.01, -1.0])
    np.testing.assert_allclose(guarded_log(values), np.log([3, 0.02, 0.02**2 / 0.03, 0.02**2 / 1.04]))


def test_the_preimage_is_where_the_kernel_value_peaks(space):
    kernel = space.si.space
    speaker = KernelSpeaker(kernel, np.array([0.8, -0.5, 0.3, 0]), 0.2)
    for gaussian, found in zip((3, 20), speaker.preimage(np.array([3, 20])), strict=True):

        def value(point, gaussian=gaussian):
            return kernel_values(kernel, point[None], gaussian)[0] @ speaker.mix + 0.2 * np.exp(
                -kernel.beta * point @ point
            )

        np.testing.assert_allclose(found, minimize(lambda point: -value(point), np.zeros(4)).x, atol=0.02)


@pytest.mark.parametrize(("size", "beta"), [(1e9, 0.5), (-1e4, 0.5), (300.0, 10.0), (1e9, 10.0)])
@pytest.mark.filterwarnings("error")
def test_the_preimage_does_not_overflow(space, size, beta):
    references = np.sign(space.si.space.references) * np.linspace(1, 3, 24, dtype="f4")[:, None]
    kernel = replace(space.si.space, beta=beta, references=references)
    offsets = KernelSpeaker(kernel, size * np.array([1, -1, 1, -1])).preimage(slice(None))
    assert np.abs(offsets).max() <= 6


def test_the_preimage_stays_put_where_the_kernel_value_is_negative(space):
    speaker = KernelSpeaker(space.si.space, np.full(4, 500.0))
    negative = np.array([kernel_values(speaker.space, np.zeros((1, 4)), g)[0] @ speaker.mix < 0 for g in range(40)])
    assert negative.any() and not speaker.preimage(np.flatnonzero(negative)).any()


def test_beta_is_one_over_the_mean_squared_distance_and_at_most_a_half(world, space):
    models = [(f"m{n}", world.gmm.moved(4 * world.speaker(n))) for n in range(6)]
    kernel = build(world.system, world.training, TrainOptions(space="kernel"), reference_means=models).si.space
    points = kernel.references
    assert kernel.beta == pytest.approx(1 / ((points[:, :, None] - points[:, None]) ** 2).sum(-1).mean(), rel=1e-4)
    assert space.si.space.beta == 0.5 and world.space(space="kernel", kernel_beta=0.1).si.space.beta == 0.1


def test_the_speakers_that_are_merged_are_alike(world):
    groups = [3 * world.speaker(n) for n in range(3)]
    models = [(f"m{n}", world.gmm.moved(groups[n % 3] + 0.01 * (n // 3 - 1))) for n in range(9)]
    kernel = build(
        world.system, world.training, TrainOptions(space="kernel", kernel_references=3), reference_means=models
    ).si.space
    for group in groups:
        assert np.abs(kernel.references - group[:, None]).max(axis=(0, 2)).min() < 1e-4


def test_the_preimage_takes_short_steps_where_the_kernel_value_is_large(space):
    kernel = replace(space.si.space, beta=0.02)
    speaker, points = KernelSpeaker(kernel, np.array([0.8, -0.5, 0.3, 0])), np.zeros((1, 4))
    for _ in range(6):
        pull = kernel_values(kernel, points, 3)[0] * np.exp(kernel.beta * (points**2).sum()) * speaker.mix
        points = points + (pull @ kernel.references[3] / pull.sum() - points) / 1.5
    np.testing.assert_allclose(speaker.preimage(np.array([3])), points, atol=1e-5)


def test_a_chain_of_references_does_not_overflow_the_preimage(space):
    """The first draws the estimate on to the second, where the exponent is beyond single precision."""
    references = np.float32([[[1] * 4, [2] * 4]])
    kernel = replace(space.si.space, beta=4.0, references=references, mixing=np.array([[2e8], [2e18]]))
    with np.errstate(over="raise", invalid="raise"):
        offsets = KernelSpeaker(kernel, np.ones(1)).preimage(slice(None))
    assert 1 < offsets.min() <= 6


@pytest.mark.parametrize("method", ["ev", "robust-ev"])
def test_with_no_speech_the_weights_rest_on_their_prior(world, space, method):
    voice = Adaptation(world.inputs(space, method=method)).estimate(Stats.empty(4)).voice
    np.testing.assert_allclose(voice.weights, 0, atol=1e-4)


def test_a_kernel_space_has_no_origin_to_weight(world, space):
    with pytest.raises(KaldiEvError, match="--origin-weight does not fit"):
        world.adapt(world.speak(0, 10), space, method="ev", origin_weight=True)
