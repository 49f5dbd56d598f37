"""The PLDA and the grouping, on voiceprints that are drawn from a known model."""

import numpy as np
import pytest
from scipy.special import gammaln
from scipy.stats import multivariate_normal

from kaldi_ev import tuning
from kaldi_ev.speakers import grouping, neighbours
from kaldi_ev.speakers.calibration import Calibrated, calibrated
from kaldi_ev.speakers.excerpts import Excerpt
from kaldi_ev.speakers.grouping import concentration_for, group_speakers
from kaldi_ev.speakers.learning import learn_plda
from kaldi_ev.speakers.plda import Plda, Voiceprints

SIZE = 24
MIXING = np.eye(SIZE) + 0.05 * np.random.default_rng(0).normal(size=(SIZE, SIZE))
TRUE = Plda(np.arange(SIZE) * 3.0, MIXING.T @ np.diag(np.linspace(60, 10, SIZE)) @ MIXING, MIXING.T @ MIXING, 64.0)


def draw(sizes, seed=1, plda=TRUE, frames=(20, 400), noise=1.0):
    random = np.random.default_rng(seed)
    speakers = np.repeat(np.arange(len(sizes)), sizes)
    lengths = random.integers(*frames, len(speakers))
    centres = random.multivariate_normal(plda.mean, plda.between, len(sizes))
    scatter = random.multivariate_normal(np.zeros(SIZE), plda.within, len(speakers))
    vectors = centres[speakers] + noise * scatter * np.sqrt(1 + plda.half_frames / lengths)[:, None]
    return Voiceprints(vectors.astype(np.float32), lengths), speakers


def gaps_for(prints, noise=1.0):
    """What the halves of these utterances would differ by."""
    scatter = np.random.default_rng(9).multivariate_normal(np.zeros(SIZE), TRUE.within, len(prints.frames))
    return (noise * scatter * np.sqrt(2 / TRUE.reliability(prints.frames / 2))[:, None]).astype(np.float32)


def found(plda, prints, noise=1.0):
    return groups_of(group_speakers(plda, prints, gaps_for(prints, noise)))


def groups_of(numbers):
    return {frozenset(np.flatnonzero(numbers == number)) for number in set(numbers)}


@pytest.mark.parametrize("half_frames", [32.0, 256.0])
def test_the_fit_recovers_the_model(half_frames):
    true = Plda(TRUE.mean, TRUE.between / 30, TRUE.within, half_frames)
    fit = Plda.fit(*draw([3] * 4000, plda=true))
    assert fit.half_frames == half_frames
    np.testing.assert_allclose(fit.mean, true.mean, atol=0.15)
    np.testing.assert_allclose(fit.within, true.within, atol=0.08)
    np.testing.assert_allclose(np.diag(fit.between), np.diag(true.between), atol=0.25)


def test_utterances_of_one_length_get_the_usual_law():
    assert Plda.fit(*draw([5] * 50, frames=(200, 201))).half_frames == tuning.USUAL_HALF_FRAMES


def test_a_value_that_never_varies_does_no_harm():
    prints, speakers = draw([6] * 40)
    gaps = gaps_for(prints)
    prints.vectors[:, 3], gaps[:, 3] = 7, 0
    assert groups_of(group_speakers(Plda.fit(prints, speakers), prints, gaps)) == groups_of(speakers)


def test_the_gain_of_a_merge_is_the_ratio_of_the_two_probabilities():
    prints, _ = draw([2, 3])
    axes, spreads = TRUE.axes(SIZE)
    speech = Calibrated((prints.vectors - TRUE.mean) @ axes, TRUE.reliability(prints.frames), spreads)
    priors = grouping._Priors(spreads, 3.0, 2.0)

    def slow(rows):
        noise = (1 + TRUE.half_frames / prints.frames[rows]) / tuning.VOICEPRINT_TRUST
        covariance = np.kron(np.ones((len(rows),) * 2), TRUE.between) + np.kron(np.diag(noise), TRUE.within)
        evidence = multivariate_normal(np.tile(TRUE.mean, len(rows)), covariance).logpdf(prints.vectors[rows].ravel())
        return evidence + 2 * (np.log(3.0) + gammaln(len(rows)))

    apart, together = (
        grouping._Groups.of(speech, np.array(labels)).log_probability(priors) for labels in ([0, 0, 1, 1, 1], [0] * 5)
    )
    expected = slow([0, 1, 2, 3, 4]) - slow([0, 1]) - slow([2, 3, 4])
    assert together.sum() - apart.sum() == pytest.approx(expected, rel=1e-4)


def test_the_concentration_expects_the_number_of_speakers():
    concentration = concentration_for(40, 800)
    assert sum(concentration / (concentration + n) for n in range(800)) == pytest.approx(40)
    assert concentration_for(800, 800) == 800


@pytest.mark.parametrize("sizes", [[1], [2], [300], [1] * 200, [2] * 100, [150, 40, 9, 3, 2, 1, 1, 1], [20] * 30])
def test_planted_speakers_are_found_with_no_number_given(sizes):
    prints, speakers = draw(sizes)
    assert found(TRUE, prints) == groups_of(speakers)


def test_blocks_lose_few_speakers_and_are_all_that_is_compared(monkeypatch):
    prints, speakers = draw([10] * 300)
    cut, compared = neighbours._blocks, []

    def noted(points, which, random):
        compared.append(len(which) * (len(which) <= 100))
        return cut(points, which, random)

    monkeypatch.setattr(neighbours, "BLOCK_POINTS", 100)
    monkeypatch.setattr(neighbours, "_blocks", noted)
    assert len(found(TRUE, prints) & groups_of(speakers)) >= 290
    assert len(speakers) < sum(compared) < 15 * len(speakers)


def test_the_order_has_no_effect_even_where_the_speakers_are_in_doubt(monkeypatch):
    monkeypatch.setattr(neighbours, "BLOCK_POINTS", 64)
    close = Plda(TRUE.mean, TRUE.between / 12, TRUE.within, TRUE.half_frames)
    prints, speakers = draw([8] * 40, plda=close)
    order, gaps = np.random.default_rng(5).permutation(len(speakers)), gaps_for(prints)
    labels = group_speakers(close, prints, gaps)
    assert groups_of(labels) != groups_of(speakers)
    shuffled = Voiceprints(prints.vectors[order], prints.frames[order])
    assert group_speakers(close, shuffled, gaps[order]).tolist() == [*labels[order]]


def test_speakers_who_vary_more_than_those_of_training_stay_whole():
    prints, _ = draw([30] * 30, noise=2.2)
    assert 30 <= len(found(TRUE, prints, noise=2.2)) <= 33


def test_speakers_whose_utterances_vary_more_than_their_halves_stay_whole():
    prints, _ = draw([30] * 30, noise=1.5)
    assert 30 <= len(found(TRUE, prints)) <= 32


def test_speakers_whom_noise_makes_alike_and_steady_stay_apart():
    prints, speakers = draw([8] * 20)
    muffled = Voiceprints(prints.vectors / 5, prints.frames)
    assert found(TRUE, muffled, noise=1 / 5) == groups_of(speakers)


@pytest.mark.parametrize("sizes", [[1] * 40, [8] * 20, [40]])
def test_what_a_whole_set_shares_is_no_evidence(sizes):
    prints, speakers = draw(sizes)
    assert found(TRUE, Voiceprints(prints.vectors + 100, prints.frames)) == groups_of(speakers)


def test_what_some_speakers_share_does_not_join_them():
    near = Plda(TRUE.mean, TRUE.between / 15, TRUE.within, TRUE.half_frames)
    prints, speakers = draw([12] * 6, plda=near, frames=(300, 400))
    prints.vectors[speakers < 3] += 30
    assert len(found(TRUE, prints)) == 6


@pytest.mark.parametrize("sizes", [[1] * 30, [10] * 10])
def test_copies_change_nothing(sizes):
    prints, speakers = draw(sizes, plda=Plda(TRUE.mean, TRUE.between / 12, TRUE.within, TRUE.half_frames))
    gaps, copies = gaps_for(prints), np.repeat(np.arange(len(speakers)), 6)
    dither = 1e-4 * np.random.default_rng(0).normal(size=(len(copies), SIZE)).astype(np.float32)
    labels = group_speakers(TRUE, Voiceprints(prints.vectors[copies] + dither, prints.frames[copies]), gaps[copies])
    assert groups_of(labels) == groups_of(group_speakers(TRUE, prints, gaps)[copies])


def test_speakers_are_found_where_no_one_pair_has_the_evidence():
    close = Plda(TRUE.mean, TRUE.between / 16, TRUE.within, TRUE.half_frames)
    prints, _ = draw([30] * 5, plda=close, frames=(60, 70))
    speech = calibrated(close, prints, gaps_for(prints), np.arange(150))
    assert grouping._merged(speech, np.arange(150), tuning.SIZE_PRIOR_WEIGHT).max() > 100
    assert len(found(close, prints)) < 15


def test_the_quiet_frames_get_more_variance():
    prints, _ = draw([5] * 40)
    arguments = TRUE, prints, gaps_for(prints), np.arange(200)

    def within(quiet):
        """The variances of the voiceprint's values, which the calibrated axes take for 1."""
        points = calibrated(*arguments, quiet).points
        return (np.linalg.lstsq(points, prints.vectors - prints.vectors.mean(axis=0), rcond=None)[0] ** 2).sum(axis=0)

    np.testing.assert_allclose(within(6) / within(0), [3] * 6 + [1] * (SIZE - 6), rtol=0.01)


def test_a_few_wild_gaps_do_not_join_everyone():
    prints, speakers = draw([5] * 20)
    gaps = gaps_for(prints)
    gaps[:3] *= 100
    assert len(groups_of(group_speakers(TRUE, prints, gaps)) & groups_of(speakers)) >= 19


def test_an_utterance_in_the_wrong_group_moves():
    points = np.array([[0.0], [0.2], [5.0], [5.1], [4.9], [20.0]], np.float32)
    speech, labels = Calibrated(points, np.ones(6, np.float32), np.ones(1)), np.array([0, 0, 0, 1, 1, 2])
    near = np.array([[1, 2], [0, 2], [0, 1]])
    moved = grouping._moved(speech, labels, grouping._Groups.of(speech, labels), near, np.ones(1))
    assert moved.tolist() == [0, 0, 1, 1, 1, 2]


def test_a_shorter_voiceprint_takes_the_first_part_of_the_model():
    prints, speakers = draw([10] * 10)
    short = Voiceprints(prints.vectors[:, :18], prints.frames)
    assert groups_of(group_speakers(TRUE, short, gaps_for(prints)[:, :18])) == groups_of(speakers)


def test_an_excerpt_is_even_and_bounded_and_its_channel_goes_by_loudness():
    raw = np.arange(60.0)[::-1, None] + np.arange(16)
    excerpt = Excerpt.of(-raw, raw)
    assert excerpt.feats[:, 0].tolist() == [*range(-59, 0, 3)]
    assert excerpt.channel().tolist() == [mean + n for mean in (5, 20, 45.5) for n in range(13)]
    assert [len(half) for half in excerpt.halves()] == [10, 10] and excerpt.halves()[1].cepstra[0, 0] == 29
    assert len(Excerpt.of(*[np.zeros((360_000, 1))] * 2)) == tuning.MOST_EXCERPT_FRAMES
    assert np.isfinite(Excerpt.of(raw[:1], raw[:1]).channel()).all()


def speech(sizes, session, seed):
    """Each speaker's excerpts. A frame is the speaker, plus what its utterance adds, plus noise."""
    random = np.random.default_rng(seed)

    def excerpt(centre):
        frames = centre + session * random.normal(size=SIZE) + 4 * random.normal(size=(60, SIZE))
        return Excerpt(frames, frames)

    return [[excerpt(centre) for _ in range(size)] for size in sizes for centre in [3 * random.normal(size=SIZE)]]


def mean_frames(excerpts):
    return Voiceprints(np.array([each.feats.mean(axis=0) for each in excerpts]), np.array([*map(len, excerpts)]))


@pytest.mark.parametrize("labelled", [True, False])
def test_how_utterances_vary_is_learnt_with_labels_or_without(labelled):
    speakers = speech([10] * 40, 0.5, 0)
    plda = learn_plda(speakers if labelled else [[each] for own in speakers for each in own], mean_frames)
    variance = np.diag(plda.within).mean() / plda.reliability(60)
    assert variance == pytest.approx(0.5**2 + 4**2 / 60, rel=0.1)  # halves alone would miss the first term


def test_with_no_speaker_twice_the_halves_serve_and_one_speaker_is_too_few():
    plda = learn_plda(speech([1] * 200, 0, 0), mean_frames)
    assert np.diag(plda.within).mean() / plda.reliability(30) == pytest.approx(4**2 / 30, rel=0.1)
    assert learn_plda([*speech([50], 0, 0), []], mean_frames) is None
