"""Spaces and their segments, on planted speakers."""

from dataclasses import replace

import numpy as np
import pytest
from worlds import NO_SILENCE, distance

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.model.tree import bhattacharyya
from kaldi_ev.options import TrainOptions
from kaldi_ev.spaces import stats_store
from kaldi_ev.spaces.build import TrainingModels, build
from kaldi_ev.spaces.segments import default_blocks, parse_blocks, parse_segments
from kaldi_ev.util.arrays import ALL, with_ones


@pytest.mark.parametrize(
    "options",
    [
        *({"reference": kind} for kind in ("map", "smap", "mllr", "ml")),
        *({"space": f"mllr-{kind}", "regression_classes": 2} for kind in "abc"),
        *({"fit": fit} for fit in ("pca-corr", "ml")),
        *({"segments": text} for text in ("mixture:2", "phone:2", "phone", "feature", "mixture:2,phone:2,feature")),
        {"fit": "ml", "segments": "mixture:2,feature"},
    ],
    ids=str,
)
def test_every_space_recovers_a_planted_speaker(world, options):
    offsets, space = world.speaker(), world.space(num_eigenvoices=3, **options)
    assert distance(world.adapt(world.speak(offsets, 20_000), space, method="ev", num_iters=3), offsets) < 0.2


@pytest.mark.parametrize("fit", ["pca", "pca-corr"])
def test_gram_matrix_gives_the_svd_of_the_users_models(world, fit):
    offsets = np.random.default_rng(0).normal(size=(9, *world.gmm.means.shape)) * np.linspace(0.1, 1, 4)
    models = [(f"m{number}", world.gmm.moved(each)) for number, each in enumerate(offsets)]
    space = build(
        TrainingModels(world.gmm, world.gmm, NO_SILENCE),
        world.training,
        TrainOptions(fit=fit, num_eigenvoices=4, precision="full"),
        reference_means=models,
    )
    flat = (offsets - offsets.mean(0)).reshape(9, -1)
    scale = flat.std(0) if fit == "pca-corr" else 1
    _, values, vectors = np.linalg.svd(flat / scale, full_matrices=False)
    linear = space.si.space
    np.testing.assert_allclose(linear.eigenvalues[0], values[:4] ** 2 / 9, rtol=1e-4)
    np.testing.assert_allclose(
        abs(linear.basis.reshape(-1, 4).T), abs(values[:4, None] / 3 * vectors[:4] * scale), atol=1e-4
    )


@pytest.mark.parametrize(("approach", "units"), [("b", None), ("c", "deviations")])
@pytest.mark.parametrize("classes", [1, 3])
def test_transform_spaces_equal_eigenvoices_of_mllr_references(world, approach, units, classes):
    options, utterance = (
        {"num_eigenvoices": 2, "regression_classes": classes},
        world.speak(world.speaker(), 300),
    )
    small = world.adapt(utterance, world.space(space=f"mllr-{approach}", **options), method="ev")
    large = world.adapt(utterance, world.space(reference="mllr", units=units, **options), method="ev")
    np.testing.assert_allclose(small.weights, large.weights, atol=1e-3)
    np.testing.assert_allclose(small.offsets(), large.offsets(), atol=1e-3)


def test_fast_estimate_is_equation_3(world):
    space, utterance = (
        world.space(space="mllr-a", num_eigenvoices=3, regression_classes=2),
        world.speak(world.speaker(), 300),
    )
    transforms, gmm, stats = space.si.space, world.gmm, world.stats(utterance)
    left, right = np.zeros(3), np.zeros((3, 3))
    for g, count, total in zip(stats.gaussians, stats.count, stats.sums(gmm), strict=True):
        point, label = with_ones(gmm.means)[g], transforms.classes[g]
        mean = gmm.means[g] + transforms.centre[label] @ point
        voices = [transforms.basis[label, :, :, k] @ point for k in range(3)]
        for i in range(3):
            left[i] += (total - count * mean) / gmm.variances[g] @ voices[i]
            for j in range(3):
                right[i, j] += count * voices[j] / gmm.variances[g] @ voices[i]
    voice = world.adapt(utterance, space, method="ev", prior=False, num_iters=1)
    np.testing.assert_allclose(voice.weights, np.linalg.solve(right, left), atol=1e-3)


@pytest.mark.parametrize("segments", ["mixture:1", "phone:1"])
def test_one_segment_is_ev(world, segments):
    utterance = world.speak(world.speaker(), 300)
    voices = [world.adapt(utterance, world.space(segments=text), method="ev") for text in (segments, "")]
    np.testing.assert_array_equal(voices[0].offsets(), voices[1].offsets())


def test_segments_follow_a_speaker_who_differs_between_them(world):
    space = world.space(segments="mixture:2,feature", num_eigenvoices=3)
    segments = space.si.space.segments
    offsets = np.where((segments.of_gaussian[:, None] + segments.of_dim) % 2, world.speaker(1), world.speaker(2))
    utterance = world.speak(offsets, 40_000)
    assert segments.count == 6
    assert distance(world.adapt(utterance, space, method="ev", num_iters=3), offsets) < 0.2
    assert distance(world.adapt(utterance, world.space(num_eigenvoices=3), method="ev"), offsets) > 0.4


@pytest.mark.parametrize("fit", ["pca", "ml"])
def test_block_size_does_not_change_the_space(world, monkeypatch, fit):
    whole = world.space(fit=fit, num_eigenvoices=3).si.space
    monkeypatch.setattr(stats_store, "_PAGE", 8)
    monkeypatch.setattr(stats_store, "BLOCK_ELEMENTS", 1)
    np.testing.assert_allclose(world.space(fit=fit, num_eigenvoices=3).si.space.basis, whole.basis, atol=1e-4)


def test_held_out_speakers_reject_surplus_eigenvoices(world):
    assert world.space(fit="ml").si.space.eigenvalues.shape[1] < 23


def test_cached_products_give_the_direct_curvature(world, monkeypatch):
    linear, gaussians, count = world.space().si.space, np.arange(0, 50, 2), np.arange(25.0)
    cached = linear.curvature(gaussians, count)
    monkeypatch.setattr("kaldi_ev.spaces.products._MOST_BYTES", 0)
    np.testing.assert_allclose(linear.curvature(gaussians, count), cached, atol=1e-4)


def test_too_many_eigenvoices_warn_once(world, caplog):
    space = world.space(num_eigenvoices=99)
    assert space.si.space.offsets(np.ones((1, 23)), ALL).shape == world.gmm.means.shape
    assert [record.levelname for record in caplog.records].count("WARNING") == 1


def test_bhattacharyya_distance_is_minus_the_log_overlap():
    x = np.linspace(-30, 30, 60001)
    densities = [np.exp(-((x - m) ** 2) / (2 * v)) / np.sqrt(2 * np.pi * v) for m, v in ((0, 1), (2, 3))]
    expected = -np.log(np.sqrt(densities[0] * densities[1]).sum() * 1e-3)
    assert bhattacharyya(np.zeros((1, 1)), np.ones((1, 1)), np.array([2.0]), np.array([3.0]))[0] == pytest.approx(
        expected
    )


def test_feature_blocks():
    assert default_blocks(39, 13).tolist() == parse_blocks("0,13,26:1-12:14-25,27-38", 39).tolist()
    assert parse_blocks("3-4:0-2", 5).tolist() == [1, 1, 1, 0, 0]
    assert np.bincount(default_blocks(40, None)).tolist() == [14, 13, 13]
    for text in ("0-3", "0-4:4", "0-5", "a", "0-1,3-4", "3-4:0-3", "0-2:4-3"):
        with pytest.raises(KaldiEvError, match="feature-blocks"):
            parse_blocks(text, 5)
    for text in ("mixture", "mixture:0", "feature:2", "word:3"):
        with pytest.raises(KaldiEvError, match="mixture:N, phone:N, feature"):
            parse_segments(text)


@pytest.mark.parametrize("options", [{}, {"fit": "ml"}, {"segments": "mixture:2,feature"}])
@pytest.mark.parametrize("cached", [True, False])
def test_a_packed_space_acts_as_its_unpacked_eigenvoices_would(rough, monkeypatch, options, cached):
    monkeypatch.setattr("kaldi_ev.spaces.products._MOST_BYTES", cached << 20)
    full, packed = (rough.space(num_eigenvoices=9, precision=each, **options).si.space for each in ("full", "4-bit"))
    unpacked = replace(packed, basis=np.ascontiguousarray(packed.basis[np.arange(len(full.basis))]))
    assert 0 < np.linalg.norm(unpacked.basis - full.basis) < 0.07 * np.linalg.norm(full.basis)
    random, some = np.random.default_rng(0), np.arange(1, len(full.basis), 2)
    for action, arguments in (
        ("expand", (random.normal(size=full.eigenvalues.shape), some)),
        ("project", (some, random.normal(size=(len(some), 3)))),
        ("curvature", (some, random.random(len(some)))),
    ):
        np.testing.assert_allclose(*(getattr(each, action)(*arguments) for each in (packed, unpacked)), atol=1e-3)


def test_the_second_space_is_smaller_unless_the_user_says(world, monkeypatch):
    monkeypatch.setattr("kaldi_ev.tuning.SAT_EIGENVOICES", 2)
    spaces = world.space(), world.space(num_eigenvoices=4)
    assert [view.space.basis.shape[2] for each in spaces for view in (each.si, each.sat)] == [23, 2, 4, 4]
