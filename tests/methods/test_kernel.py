import numpy as np
import pytest
from helpers import distance
from scipy.special import logsumexp

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.evidence import Evidence, Wanted
from kaldi_ev.methods.kernel import cost
from kaldi_ev.spaces.kernel import KernelSpeaker
from kaldi_ev.voice import Voice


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


def test_likelihoods_are_equation_6(world, space):
    gmm, kernel, utterance = world.gmm, space.plain.space, world.speak(world.speaker(), 200)
    voice, (_, values, alpha) = world.adapt(utterance, space, method="ev"), kernel_pca(space.plain.space)
    weights = voice.weights * np.sqrt(values / len(alpha))  # ours have unit variance
    ours = voice.log_likelihoods(utterance.feats[:5])
    for t, pdf in enumerate(utterance.posteriors.label[:5]):
        scores = []
        for g in range(gmm.starts[pdf], gmm.starts[pdf + 1]):
            means = gmm.means[g] + gmm.deviations[g] * kernel.references[g]
            k = np.exp(-kernel.beta * ((utterance.feats[t] - means) ** 2 / gmm.variances[g]).sum(1))
            b = alpha.T @ k - k.mean() * alpha.sum(0)
            value = k.mean() + weights / np.sqrt(values) @ b
            squared = -np.log(value) / kernel.beta if value > 0 else np.inf
            scores.append(np.log(gmm.weights[g]) - (np.log(2 * np.pi * gmm.variances[g]).sum() + squared) / 2)
        assert ours[t, pdf] == pytest.approx(logsumexp(scores), abs=1e-3)


def test_start_is_equation_8(space):
    kernel = space.plain.space
    gram, values, alpha = kernel_pca(kernel)
    si = np.exp(-kernel.beta * (kernel.references.astype(float) ** 2).sum(-1)).sum(0)
    expected = (si + gram.mean() - gram.mean(1) - si.mean()) @ alpha / np.sqrt(values)
    np.testing.assert_allclose(kernel.start * np.sqrt(values / len(alpha)), expected, atol=1e-6)


@pytest.mark.parametrize("size", [0.5, 60])  # the second makes some kernel values negative
def test_gradient_agrees_with_finite_differences(world, space, size):
    kernel = space.plain.space
    stats, _ = Evidence(world.context(), [world.speak(world.speaker(), 200)]).collect(
        Voice(world.gmm), Wanted(None, kernel)
    )
    terms, point = stats.terms.astype(float), size * np.random.default_rng(0).normal(size=5)
    steps = [
        cost(point + s, terms, kernel.beta, 2)[0] - cost(point - s, terms, kernel.beta, 2)[0] for s in 1e-6 * np.eye(5)
    ]
    np.testing.assert_allclose(cost(point, terms, kernel.beta, 2)[1], np.array(steps) / 2e-6, rtol=1e-4)


@pytest.mark.parametrize("method", ["ev", "robust-ev"])
def test_preimage_is_near_a_planted_speaker(world, space, method):
    offsets = space.plain.space.references[:, 3]
    assert distance(world.adapt(world.speak(offsets, 5000), space, method=method), offsets) < 0.5


def test_a_kernel_value_that_is_not_positive_gives_finite_output(world, space):
    speaker, feats = KernelSpeaker(space.plain.space, np.full(4, 80.0)), 30 * world.speak(0, 50).feats
    assert (space.plain.space.ratios(feats, np.arange(50)) @ speaker.mix).min() < 0
    assert np.isfinite(next(speaker.likes(feats))).all() and np.isfinite(speaker.preimage(slice(None))).all()


def test_many_speakers_are_merged_into_fewer_references(world):
    kernel = world.space(space="kernel", kernel_references=6).plain.space
    assert kernel.references.shape[1] == 6 and kernel.coordinates.shape == (24, 1, 5)


@pytest.mark.parametrize("method", ["sev", "rsw", "smllr+ev"])
def test_methods_that_do_not_fit_list_the_choices(world, space, method):
    with pytest.raises(KaldiEvError, match=r"does not fit a kernel space.*robust-ev"):
        world.adapt(world.speak(0, 10), space, method=method)
