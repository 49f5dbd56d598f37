"""Reference speakers and the fits, against slow versions."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import slow

from kaldi_ev.adapt.training_stats import TrainingAccumulator
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.model.gmm import Gmm
from kaldi_ev.model.tree import Tree, cluster
from kaldi_ev.options import TrainOptions
from kaldi_ev.spaces import fit_ml, fit_pca, held_out, stats_store
from kaldi_ev.spaces.build import SpeakerStats, build, check_options
from kaldi_ev.spaces.pca import principal
from kaldi_ev.spaces.references import References, Regressor
from kaldi_ev.spaces.segments import make_segments
from kaldi_ev.stats.moments import Stats


def training(rough, side="si"):
    return [slow.dense(getattr(stats, side), rough.gmm.num_gaussians) for _, stats in rough.training]


def regressed(gmm, count, first):
    return slow.regression(gmm, gmm.means, count, first, 100, [range(len(count))])


def reference(gmm, kind, count, first):
    prior = regressed(gmm, count, first)[0] if "mllr" in kind else np.zeros_like(first)
    if kind == "smap":
        tree = Tree.build(gmm, 2)
        for level in range(3):
            below = tree.nodes(level)[:, None] == tree.nodes(level)
            prior = slow.map_update(below @ count, below @ first, prior, 7)
    return prior if kind == "mllr" else slow.map_update(count, first, prior, 1 if kind == "ml" else 7)


def assert_is_pca_of(space, vectors, measured=None):
    """`vectors` are the speakers (S, ...), and `measured` the same in the units that set their distances."""
    measured = (vectors if measured is None else measured).reshape(len(vectors), -1)
    left, values, _ = np.linalg.svd(measured - measured.mean(0), full_matrices=False)
    coordinates = left[:, :3] * len(vectors) ** 0.5 * np.sign((left[:, :3] * space.coordinates[:, 0]).sum(0))
    np.testing.assert_allclose(space.eigenvalues[0], values[:3] ** 2 / len(vectors), rtol=1e-3)
    np.testing.assert_allclose(space.coordinates[:, 0], coordinates, atol=5e-3)
    np.testing.assert_allclose(space.centre.reshape(vectors.shape[1:]), vectors.mean(0), atol=1e-4)
    basis = np.tensordot(vectors, coordinates, (0, 0)) / len(vectors)
    np.testing.assert_allclose(space.basis.reshape(basis.shape), basis, atol=1e-3)


@pytest.mark.parametrize("kind", ["mllr+map", "map", "smap", "mllr", "ml"])
def test_a_linear_space_is_the_pca_of_its_references(rough, monkeypatch, kind):
    monkeypatch.setattr(stats_store, "_PAGE", 8)
    monkeypatch.setattr(stats_store, "BLOCK_ELEMENTS", 700)
    found = rough.space(reference=kind, num_eigenvoices=3, tau=7, tree_depth=2)
    for side, gmm in (("si", rough.gmm), ("sat", rough.sat_model)):
        vectors = np.array([reference(gmm, kind, *stats) for stats in training(rough, side)])
        assert_is_pca_of(getattr(found, side).space, vectors, vectors * gmm.deviations if kind == "mllr" else None)


@pytest.mark.parametrize("approach", "abc")
def test_each_mllr_space_has_its_own_measure(rough, approach):
    offsets, matrices = map(np.array, zip(*(regressed(rough.gmm, *stats) for stats in training(rough)), strict=True))
    measured = {"a": matrices, "b": offsets * rough.gmm.deviations, "c": offsets}[approach]
    space = rough.space(space=f"mllr-{approach}", num_eigenvoices=3)
    assert_is_pca_of(space.si.space, matrices, measured)
    assert space.si.widening is None and space.si.widened is None


def test_a_classs_regression_refines_the_global_one(rough):
    gmm, (count, first) = rough.gmm, training(rough)[0]
    regressor = Regressor(gmm, 2)
    sets = [np.flatnonzero(cluster(gmm.means, gmm.variances, 2) == label) for label in range(2)]
    offsets, whole = slow.regression(gmm, gmm.means, count, first, 100, sets)
    for members, found in zip(sets, regressor(rough.training[0][1].si), strict=True):
        mine = np.isin(np.arange(len(count)), members)
        rest = (first - count[:, None] * offsets) * mine[:, None]
        np.testing.assert_allclose(
            found, whole + slow.regression(gmm, gmm.means, count * mine, rest, 500, [members])[1], atol=1e-5
        )


@pytest.mark.parametrize("given", [False, True])
def test_training_takes_its_posteriors_from_transformed_features(rough, given):
    utterance, gmm, final = rough.speak(rough.speaker() + 0.5, 300), rough.gmm, rough.sat_model
    transform = np.eye(3, 4) * 0.9 + 0.02
    if not given:
        clouds = slow.frame_clouds(utterance, gmm, rough.silence)
        prior_count = 250 * (1 + (2000 / sum(cloud[0] for cloud in clouds)) ** 2)
        transform = slow.best_transform(clouds + slow.typical_clouds(rough, gmm.sizes, gmm.means, prior_count), final)
    moved = replace(utterance, feats=np.c_[utterance.feats, np.ones(300)] @ transform.T)
    back = np.linalg.inv(np.r_[transform, [[0, 0, 0, 1]]])[:3]
    clouds = slow.frame_clouds(moved, final, [])
    stats = TrainingAccumulator(rough.system, TrainOptions())([utterance], transform if given else None)
    for found, expected in ((stats.si, slow.moments(clouds, gmm, back)), (stats.sat, slow.moments(clouds, final))):
        np.testing.assert_allclose(slow.dense(found, gmm.num_gaussians)[1], expected[1], atol=1e-3 if given else 0.15)
    np.testing.assert_allclose(
        stats.regressions[1, 0], regressed(final, *slow.dense(stats.sat, len(gmm.means)))[1], atol=1e-4
    )


@pytest.mark.parametrize("occupancy", [0, 2500])
def test_variances_are_widened_to_the_held_out_residuals(rough, occupancy):
    accumulate = TrainingAccumulator(rough.system, TrainOptions())
    rough = replace(
        rough, training=[(f"s0{n}", accumulate([rough.speak(n + 1, frames, n)])) for n, frames in enumerate((3000, 60))]
    )
    gmm, speakers = rough.gmm, [*rough.training, ("shy", SpeakerStats(Stats.empty(3)))]
    system = replace(rough.system, occupancy=np.full(gmm.num_pdfs, float(occupancy)))
    space = build(system, speakers, TrainOptions(space="".join(["lin", "ear"])))
    for side in ("si", "sat"):
        stats = training(rough, side)[:2]
        total = sum(count for count, _ in stats)
        by_pdf = np.maximum(np.bincount(gmm.pdf_of, total), occupancy)
        total, extra = np.maximum(total, by_pdf[gmm.pdf_of] * gmm.weights), np.zeros(gmm.means.shape)
        for count, first in stats:
            for g in np.flatnonzero(count > 1e-5):
                mean, share = first[g] / count[g], min(count[g] / (total[g] + 5), 0.8)
                extra[g] += count[g] * ((mean / (1 - share)) ** 2 - mean**2) / (total[g] + 1e-3)
        np.testing.assert_allclose(getattr(space, side).widening, np.minimum(1 + extra, 10), rtol=1e-3)
    np.testing.assert_allclose(space.occupancy, by_pdf, rtol=1e-5)
    assert space.speakers == ["s00", "s01"] and str(space) == "1 eigenvoices from 2 speakers"


@pytest.fixture(scope="module")
def problem(rough):
    """References, one segment, and the Gram matrix."""
    stored = stats_store.StatsStore(rough.gmm)
    for _, stats in rough.training:
        stored.add(stats.si)
    regressions = np.stack([stats.regressions[0] for _, stats in rough.training])
    references = References(stored, 10.0, np.zeros(rough.gmm.num_gaussians, int), regressions)
    segments = make_segments(rough.gmm, {}, None, np.zeros(3, int))
    return references, segments, fit_pca.gram_matrices(references, segments, "deviations")


def m_step(rough, speakers, stats, weights, priors):
    """(G, D, K + 1): least squares on the frames, drawn towards the fit to the speakers' regressions."""
    points = np.c_[weights, np.ones(len(weights))]
    guesses = np.array([regressed(rough.gmm, *training(rough)[s])[0] for s in speakers])
    voices = []
    for g in range(rough.gmm.num_gaussians):
        left = sum(stats[s][0][g] * np.outer(w, w) for s, w in zip(speakers, points, strict=True))
        right = sum(np.outer(w, stats[s][1][g]) for s, w in zip(speakers, points, strict=True))
        prior = np.linalg.lstsq(points, guesses[:, g], rcond=None)[0]
        voices.append(np.linalg.solve(left + np.diag(priors), right + np.diag(priors) @ prior).T)
    return np.array(voices)


def e_step(voices, stats):
    weights = np.array([slow.mled(voices[..., :-1], voices[..., -1], *each, 1) for each in stats])
    weights -= weights.mean(0)
    values, vectors = np.linalg.eigh(weights.T @ weights / len(weights))
    return weights @ vectors / np.sqrt(values) @ vectors.T


def test_the_ml_fit_is_em_on_the_statistics(rough, problem):
    (values, weights), stats = principal(problem[2][0], 3), training(rough)
    priors = [*(50 * values[0] / values), 10]
    for _ in range(2):
        weights = e_step(m_step(rough, range(14), stats, weights, priors), stats)
    voices, space = (
        m_step(rough, range(14), stats, weights, priors),
        fit_ml.fit_ml(*problem, fit_ml.Choice(50, 3, 3, 1)),
    )
    np.testing.assert_allclose(space.coordinates[:, 0], weights, atol=2e-5)
    np.testing.assert_allclose(np.dstack([space.basis, space.centre]), voices, atol=1e-3)
    np.testing.assert_allclose(space.eigenvalues[0], (voices[..., :3] ** 2).sum((0, 1)), rtol=1e-3)


@pytest.mark.parametrize("fixed", [True, False])
def test_held_out_speakers_meet_a_model_and_a_space_that_never_heard_them(rough, problem, monkeypatch, fixed):
    outcomes = []
    monkeypatch.setattr(held_out, "_SIZES", (2, 3))
    monkeypatch.setattr(held_out, "_TRIAL_FRAMES", 450)
    monkeypatch.setattr(held_out.Trials, "climb", lambda self, at: outcomes.append(self.step(at, 40, 1)) or outcomes[0])
    speech, held, scores = ~np.isin(np.arange(24), rough.silence), [2, 7, 12], {}
    kept, masks = np.setdiff1d(np.arange(14), held), held_out._masks(problem[0], np.array(held), speech)
    total, means = (sum(training(rough)[s][part] for s in kept) for part in (0, 1))
    stats = [(count, first - (count / total)[:, None] * means) for count, first in training(rough)]
    values, weights = principal(problem[2][0][np.ix_(kept, kept)], 6)
    voices = m_step(rough, kept, stats, weights, [*(40 * values[0] / values), 10])
    for size, discount in itertools.product((6,) if fixed else (2, 3, 6), held_out._DISCOUNTS):
        gain = frames = 0
        for trial, place in np.ndindex(masks.shape[:2]):
            (count, first), mask = stats[held[place]], masks[trial, place]
            seen, rest = ((part & speech)[rough.gmm.pdf_of] for part in (mask, ~mask))
            assert 200 < count[seen].sum() <= 450
            weights = slow.mled(voices[..., :size], voices[..., -1], count * seen, first * seen[:, None], 1 / discount)
            offsets = (voices[..., -1] + voices[..., :size] @ weights)[rest]
            gain += ((first[rest] - count[rest, None] * offsets / 2) * offsets).sum()
            frames += count[rest].sum()
        scores[size, discount] = gain / frames
    assert held_out.choose(*problem, 6, fixed, speech) == fit_ml.Choice(40, 1, *max(scores, key=scores.get))
    assert outcomes[0].score == pytest.approx(max(scores.values()), rel=1e-4)
    np.testing.assert_allclose(outcomes[0].coordinates[:, 0], e_step(voices, [stats[s] for s in kept]), atol=1e-3)


@pytest.mark.parametrize(("shrinkage", "iterations"), [(100 / 27, 1), (100, 4), (24_300, 2)])
def test_the_search_climbs_to_the_best_shrinkage_and_stops_em_in_time(shrinkage, iterations):
    class Hill(held_out.Trials):
        def step(self, coordinates, tried, iteration):
            assert coordinates == iteration
            score = -(np.log(tried / shrinkage) ** 2) - abs(iteration - iterations)
            return held_out.Outcome(score, fit_ml.Choice(tried, iteration, 1, 1), coordinates + 1)

    choice = Hill(*[None] * 7).climb(1).choice
    assert (choice.shrinkage, choice.iterations) == (pytest.approx(shrinkage), iterations)


@pytest.mark.parametrize("kind", ["map", "mllr+map"])
def test_a_references_iteration_takes_the_posteriors_from_its_own_model(rough, kind):
    utterance, gmm, same = rough.speak(3 * rough.speaker(), 600), rough.gmm, np.eye(3, 4)
    system = replace(rough.system, sat_model=gmm)
    once, twice = (TrainingAccumulator(system, TrainOptions(reference=kind, tau=7, reference_iters=n)) for n in (1, 2))
    means = gmm.moved(reference(gmm, kind, *slow.dense(once([utterance], same).si, gmm.num_gaussians)))
    own = Gmm(gmm.weights, means, gmm.variances, gmm.sizes)
    expected = slow.moments(slow.frame_clouds(utterance, own, []), gmm)
    for found, wanted in zip(slow.dense(twice([utterance], same).si, gmm.num_gaussians), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=2e-3)


def test_the_ml_fit_is_not_misled_by_gaussians_that_a_speaker_never_used(rough):
    def missed(space):
        planted, basis = rough.directions.reshape(-1, 3), space.si.space.basis.reshape(-1, 3)
        return np.linalg.norm(planted - basis @ np.linalg.lstsq(basis, planted, rcond=None)[0]) / np.linalg.norm(
            planted
        )

    assert missed(rough.space(fit="ml", num_eigenvoices=3)) < 0.6 * missed(rough.space(num_eigenvoices=3))


def test_a_large_models_distances_come_from_an_even_sample_unless_it_is_segmented(rough, problem, monkeypatch):
    monkeypatch.setattr(stats_store, "_PAGE", 8)
    monkeypatch.setattr(stats_store, "BLOCK_ELEMENTS", 1)
    monkeypatch.setattr(fit_pca, "_ENOUGH_GAUSSIANS", rough.gmm.num_gaussians // 2)
    stored, vectors = (
        stats_store.StatsStore(rough.gmm),
        np.array([reference(rough.gmm, "map", *s) for s in training(rough)]),
    )
    for _, stats in rough.training:
        stored.add(stats.si)
    vectors, page = vectors - vectors.mean(0), np.arange(rough.gmm.num_gaussians) // 8
    sampled, halves = vectors[:, page % 2 == 0], make_segments(rough.gmm, {"feature": 0}, None, np.array([0, 0, 1]))
    expected = np.einsum("sgd,tgd->st", sampled, sampled) * (page[-1] + 1) / (page[-1] // 2 + 1)
    found = fit_pca.gram_matrices(References(stored, 7), problem[1], "deviations")
    np.testing.assert_allclose(found[0], expected, atol=1e-3)
    found = fit_pca.gram_matrices(References(stored, 7), halves, "deviations")
    np.testing.assert_allclose(found[1], vectors[..., 2] @ vectors[..., 2].T, atol=1e-3)


@pytest.mark.parametrize(("speakers", "size"), [(1, 1024), (1000, 192), (5000, 64)])
def test_a_block_of_all_the_speakers_fits_the_memory_allowed(speakers, size):
    stored = stats_store.StatsStore(Gmm(np.ones(2100), np.zeros((2100, 40)), np.ones((2100, 40)), [2100]))
    for _ in range(speakers):
        stored.add(Stats.empty(40))
    assert next(stored.blocks()) == slice(0, size)


def test_each_gaussians_products_are_kept_only_while_they_fit(rough, monkeypatch):
    count = np.ones(4)
    for room, kept in ((None, True), (0, True), (-1, False)):
        space = rough.space(num_eigenvoices=3).si.space
        if room is not None:  # six floats a Gaussian
            monkeypatch.setattr("kaldi_ev.spaces.products._MOST_BYTES", 24 * rough.gmm.num_gaussians + room)
        space.curvature(np.arange(4), count)
        assert space._products._known.any() == kept


def test_directions_that_the_speakers_do_not_span_are_zero():
    points = np.outer([1, 2, -6, 3], [1.0, 2])
    values, coordinates = principal(points @ points.T, 2)
    np.testing.assert_allclose(values, [62.5, 0])
    np.testing.assert_allclose(coordinates, np.c_[[-1, -2, 6, -3], np.zeros(4)] / 12.5**0.5, atol=1e-9)


def test_each_segment_is_a_space_of_its_own(rough):
    space = rough.space(segments="phone,feature", feature_blocks="0,2:1", num_eigenvoices=2, tau=7).si.space
    vectors = np.array([reference(rough.gmm, "mllr+map", *stats) for stats in training(rough)])
    random, gaussians = np.random.default_rng(0), np.arange(0, rough.gmm.num_gaussians, 2)
    weights, values, count = (
        random.normal(size=(10, 2)),
        random.normal(size=(len(gaussians), 3)),
        random.random(len(gaussians)),
    )
    for segment in range(10):
        inside = np.outer(rough.gmm.pdf_of % 5 == segment // 2, np.array([0, 1, 0]) == segment % 2)
        singular = np.linalg.svd(vectors[:, inside] - vectors[:, inside].mean(0), compute_uv=False)
        np.testing.assert_allclose(space.eigenvalues[segment], singular[:2] ** 2 / 14, rtol=1e-3)
        basis = (space.basis * inside[..., None])[gaussians]
        np.testing.assert_allclose(space.project(gaussians, values)[segment], np.tensordot(values, basis), atol=1e-5)
        np.testing.assert_allclose(
            space.curvature(gaussians, count)[segment], np.einsum("g,gdk,gdj->kj", count, basis, basis), atol=1e-5
        )
        np.testing.assert_allclose(
            space.expand(weights, gaussians) * inside[gaussians], basis @ weights[segment], atol=1e-5
        )


@pytest.mark.parametrize("gaussians", [np.array([7, 3]), np.arange(40)])
def test_products_with_the_basis_whatever_the_number_of_gaussians(rough_space, gaussians):
    space, random = rough_space.si.space, np.random.default_rng(0)
    weights, values, count = (
        random.normal(size=(1, 3)),
        random.normal(size=(len(gaussians), 3)),
        random.random(len(gaussians)),
    )
    basis = space.basis[gaussians]
    np.testing.assert_allclose(space.expand(weights, gaussians), basis @ weights[0], atol=1e-5)
    np.testing.assert_allclose(space.project(gaussians, values)[0], np.tensordot(values, basis), atol=1e-5)
    np.testing.assert_allclose(
        space.curvature(gaussians, count)[0], np.einsum("g,gdk,gdj->kj", count, basis, basis), atol=1e-5
    )


def test_phone_sets_are_merged_by_their_sound_and_crossed_with_mixtures():
    means = np.array([[0, 0], [0, 40], [9, 0], [9, 40], [1, 0], [1, 40], [10, 0], [10, 40]])
    gmm = Gmm(np.ones(8), means, np.ones((8, 2)), [2] * 4)
    for kinds, expected in (
        ({"phone": 2}, "00110011"),
        ({"phone": 4}, "00112233"),
        ({"phone": 2, "mixture": 2}, "01230123"),
    ):
        labels = make_segments(gmm, kinds, np.array([3, 5, 6, 9]), np.zeros(2, int)).of_gaussian
        assert "".join(map(str, labels)) == expected


@pytest.mark.parametrize(
    ("options", "own", "words"),
    [
        ({"fit": "svd"}, False, "--fit is one of"),
        ({"space": "kernel", "fit": "ml"}, False, "need --space=linear"),
        ({"space": "mllr-a", "segments": "feature"}, False, "need --space=linear"),
        ({"space": "mllr-a", "reference": "map"}, False, "takes only"),
        ({"space": "mllr-a"}, True, "takes only"),
        ({"fit": "ml"}, True, "replaces --reference"),
        ({"reference": "map"}, True, "replaces --reference"),
    ],
)
def test_options_that_do_not_go_together(options, own, words):
    with pytest.raises(KaldiEvError, match=words):
        check_options(TrainOptions(**options), own)


def test_one_speaker_makes_no_space_and_statistics_without_transforms_no_second(rough):
    with pytest.raises(KaldiEvError, match="there are 1"):
        build(rough.system, rough.training[:1], TrainOptions())
    mixed = [
        (name, stats + SpeakerStats(Stats.empty(3)) if name == "s01" else stats + stats)
        for name, stats in rough.training
    ]
    assert build(rough.system, mixed, TrainOptions()).sat.space is None and mixed[0][1].sat.total == pytest.approx(6000)
