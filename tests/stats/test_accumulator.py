"""The E step against loops over frames and Gaussians."""

from dataclasses import replace

import numpy as np
import pytest
import slow
from scipy.special import logsumexp

from kaldi_ev import tuning
from kaldi_ev.model.gmm import Gmm
from kaldi_ev.model.voice import Voice
from kaldi_ev.stats import batches
from kaldi_ev.stats.accumulator import ExtraStats, PdfWeights, StatsAccumulator
from kaldi_ev.stats.gselect import Gselect
from kaldi_ev.stats.moments import PosteriorMix, Stats
from kaldi_ev.stats.pdf_post import PdfPost
from kaldi_ev.stats.posteriors import Posteriors, Utterance

RANDOM = np.random.default_rng(0)
SIZES = [1, 3, 2, 20, 1, 17, 2]


def model(shift):
    random, count = np.random.default_rng(shift), sum(SIZES)
    means = np.random.default_rng(9).normal(0, 0.5, (count, 2)) + 0.1 * shift
    return Gmm(random.uniform(0.2, 1, count), means, random.uniform(0.8, 2, (count, 2)), SIZES)


GMM, FINAL = model(0), model(1)
WEIGHTS = PdfWeights(*RANDOM.uniform(0.2, 1, (3, len(SIZES))).astype("f4"))
OFFSETS, TRANSFORM = RANDOM.normal(0, 0.3, GMM.means.shape), np.array([[1.2, 0.1, 0.2], [-0.1, 0.9, 0]])
VOICES = {
    "unadapted": Voice(GMM),
    "moved": Voice(GMM).moved(OFFSETS),
    "transformed": replace(Voice(FINAL, transform=TRANSFORM).moved(OFFSETS), widened=model(2)),
}


def speech(frames, seed):
    """Lattice posteriors: frames with no entry, with several, and with one pdf twice."""
    random = np.random.default_rng(seed)
    frame = np.sort(random.integers(frames, size=2 * frames))
    post = Posteriors(frames, frame, random.integers(len(SIZES), size=len(frame)), random.random(len(frame), "f4"))
    return Utterance("u", random.normal(0, 0.6, (frames, 2)).astype("f4"), post)


def by_loops(utterances, voice, ubm_weight):
    shape, means = voice.widened or voice.gmm, voice.gmm.means + voice.gmm.deviations * voice.offsets()
    clouds, log_like = [], 0.0
    for utt in utterances:
        post = utt.posteriors
        for t, x in enumerate(utt.feats.astype(float)):
            y = x if voice.transform is None else voice.transform @ np.append(x, 1)
            scores = np.array([slow.log_density(y, shape, g, means[g]) for g in range(len(means))])
            for pdf, weight in zip(post.label[post.frame == t], post.weight[post.frame == t], strict=True):
                members, mass = np.flatnonzero(GMM.pdf_of == pdf), (1 - ubm_weight) * weight * WEIGHTS.given[pdf]
                total = logsumexp(scores[members])
                clouds += [(mass * np.exp(scores[g] - total), x, 0, g) for g in members]
                log_like += mass * total
            scores += np.log(WEIGHTS.prior[GMM.pdf_of])
            posteriors = ubm_weight * np.exp(scores - logsumexp(scores)) * WEIGHTS.ubm[GMM.pdf_of]
            clouds += [(weight, x, 0, g) for g, weight in enumerate(posteriors)]
            log_like += posteriors.sum() * logsumexp(scores)
    outer = sum(w / FINAL.variances[g][:, None, None] * np.outer([*x, 1], [*x, 1]) for w, x, _, g in clouds)
    count, first = slow.moments(clouds, GMM)
    jacobian = 0 if voice.transform is None else np.log(np.linalg.det(voice.transform[:, :2]))
    return count, first, outer, log_like + jacobian * count.sum()


@pytest.mark.parametrize("voice", VOICES)
@pytest.mark.parametrize(("ubm_weight", "batch", "pairs"), [(0, 99, 0), (0, 7, 1), (0.6, 9, 0), (1, 99, 0)])
def test_statistics(monkeypatch, voice, ubm_weight, batch, pairs):
    monkeypatch.setattr(batches, "BATCH_FRAMES", batch)
    utterances, posterior_mix = [speech(12, 1), speech(4, 2), speech(3, 3)], PosteriorMix(ubm_weight)
    extra = ExtraStats(FINAL, (lambda feats, post: post.weight[:, None]) if pairs else None)
    stats, log_like = StatsAccumulator(GMM, WEIGHTS, utterances, posterior_mix).accumulate(VOICES[voice], extra)
    found = *slow.dense(stats, GMM.num_gaussians), stats.outer, log_like
    for mine, expected in zip(found, by_loops(utterances, VOICES[voice], ubm_weight), strict=True):
        np.testing.assert_allclose(mine, expected, atol=1e-3)
    assert stats.posterior_mix == posterior_mix and (not pairs or stats.terms.sum() == pytest.approx(stats.total))


def test_a_frame_of_the_ubm_counts_for_those_that_are_stepped_over():
    utt, voice = speech(12, 1), VOICES["transformed"]
    repeated = replace(utt, feats=np.repeat(utt.feats[::3], 3, axis=0))
    accumulator = StatsAccumulator(GMM, WEIGHTS, [utt], PosteriorMix(1.0), ubm_step=3)
    stats, log_like = accumulator.accumulate(voice, ExtraStats(FINAL))
    found = *slow.dense(stats, GMM.num_gaussians), stats.outer, log_like
    for mine, expected in zip(found, by_loops([repeated], voice, 1), strict=True):
        np.testing.assert_allclose(mine, expected, atol=1e-3)


@pytest.mark.parametrize("batch", [4, 99])
def test_given_gaussian_posteriors_serve_the_unadapted_model_alone(monkeypatch, batch):
    monkeypatch.setattr(batches, "BATCH_FRAMES", batch)
    utt = speech(10, 4)
    post = utt.posteriors
    vectors = [w * RANDOM.dirichlet(np.ones(SIZES[p])) for p, w in zip(post.label, post.weight, strict=True)]
    given = replace(post, gaussian_weight=np.concatenate(vectors).astype("f4"), sizes=GMM.sizes[post.label])
    accumulator, expected = StatsAccumulator(GMM, WEIGHTS, [replace(utt, posteriors=given)]), np.zeros(len(OFFSETS))
    for pdf, vector in zip(post.label, vectors, strict=True):
        expected[GMM.pdf_of == pdf] += WEIGHTS.given[pdf] * vector
    for name, voice in VOICES.items():
        wanted = expected if name == "unadapted" else by_loops([utt], voice, 0)[0]
        np.testing.assert_allclose(slow.dense(accumulator.accumulate(voice)[0], len(OFFSETS))[0], wanted, atol=1e-5)


def test_utterances_without_posteriors_count_only_for_the_ubm_alone():
    bare = [replace(speech(5, 1), posteriors=None)]
    totals = [
        StatsAccumulator(GMM, WEIGHTS, bare, PosteriorMix(w)).accumulate(Voice(GMM))[0].total for w in (0, 0.6, 1)
    ]
    assert totals[:2] == [0, 0] and totals[2] > 1


def test_batches_are_full_and_never_larger_than_their_limit(monkeypatch):
    monkeypatch.setattr(batches, "BATCH_FRAMES", 10)
    found = batches.in_batches([speech(frames, 0) for frames in (4, 6, 1, 23, 7, 1)])
    assert [[len(feats) for feats, _ in batch.pieces] for batch in found] == [[4, 6], [1], [10], [10], [3, 7], [1]]


def test_gaussian_selection_keeps_the_best_within_the_beam():
    random = np.random.default_rng(0)
    gmm = Gmm(np.ones(20_000), random.normal(0, 30, (20_000, 2)), np.ones((20_000, 2)), [20_000])
    feats, prior = random.normal(0, 40, (70, 2)).astype("f4"), random.normal(size=20_000).astype("f4")
    gselect = Gselect.selected(gmm, feats, prior, np.ones(20_000))
    assert gselect.sizes.max() == tuning.GSELECT_COUNT == 50 > gselect.sizes.min()
    for t, x in enumerate(feats):
        scores = prior - 0.5 * ((x - gmm.means) ** 2).sum(axis=1)
        expected = {g for g in np.argsort(-scores)[:50] if scores[g] >= scores.max() - 10}
        assert len(expected ^ set(gselect.needed[gselect.place[gselect.frame == t]])) <= (t % 35 == 0)


def test_pruning_keeps_heavy_entries_and_an_even_sample_of_the_light():
    mass = np.float32([0.1, 0.9, 0.2, 0.2, 0.2, 0.5, 0.2, 0.1])
    pruned = PdfPost.of(GMM, np.arange(8), np.zeros(8, int), mass).pruned(0.5)
    assert pruned.frame.tolist() == [1, 2, 5, 6] and pruned.mass.tolist() == pytest.approx([0.9, 0.5, 0.5, 0.5])
    utt = speech(200, 0)
    exact, quick = (StatsAccumulator(GMM, WEIGHTS, [utt], PosteriorMix(prune_posteriors=p)) for p in (False, True))
    exact, quick = (each.accumulate(Voice(GMM))[0] for each in (exact, quick))
    assert quick.total == pytest.approx(exact.total, abs=0.36) and not np.allclose(quick.first, exact.first, atol=0.01)


def test_entries_are_merged_by_frame_and_pdf_and_empty_ones_dropped():
    frame, pdf, mass = np.array([0, 0, 0, 1, 2, 2]), np.array([2, 1, 2, 2, 2, 0]), np.float32([1, 2, 3, 4, 0, 5])
    post = PdfPost.of(GMM, frame, pdf, mass)
    assert list(zip(post.pdf, post.frame, post.mass, strict=True)) == [(0, 2, 5), (1, 0, 2), (2, 0, 4), (2, 1, 4)]
    posteriors = Posteriors(4, frame, pdf, mass)
    assert posteriors.is_soft and posteriors.best_path().tolist() == [2, 2, 0]
    assert not Posteriors(9, np.array([0, 1, 3]), pdf[:3], mass[:3]).is_soft


def test_moments_follow_a_shift_and_a_transform(rough):
    utterance, gmm = rough.speak(rough.speaker(), 60), rough.gmm
    stats, clouds = rough.stats(utterance), slow.frame_clouds(utterance, gmm, rough.silence)
    transform, offsets = np.eye(3, 4) + RANDOM.normal(0, 0.1, (3, 4)), rough.speaker(2)
    moved = Gmm(gmm.weights, gmm.moved(offsets), gmm.variances, gmm.sizes)
    for found, expected in (
        (stats.centred_on(offsets[stats.gaussians]), slow.moments(clouds, moved)),
        (stats.transformed(transform, gmm, rough.sat_model), slow.moments(clouds, rough.sat_model, transform)),
        (Stats.empty(3) + stats + stats + Stats.empty(3), slow.moments(2 * clouds, gmm)),
    ):
        np.testing.assert_allclose(slow.dense(found, gmm.num_gaussians)[1], expected[1], atol=1e-4)
    gain = sum(w * (slow.log_density(x, moved, g) - slow.log_density(x, gmm, g)) for w, x, _, g in clouds)
    assert stats.gain(offsets[stats.gaussians]) == pytest.approx(gain, abs=1e-3)
    assert (stats + replace(stats, outer=None)).outer is None


def test_weights_that_are_not_positive_count_for_nothing():
    post = PdfPost.of(GMM, np.arange(3), np.zeros(3, int), np.float32([-1, 0, 2]))
    assert post.frame.tolist() == [2]
