"""The fit for many speakers, against the exact one."""

import tempfile
import tracemalloc

import numpy as np
import pytest

from kaldi_ev.model.gmm import Gmm
from kaldi_ev.options import TrainOptions
from kaldi_ev.spaces import fit_pca, pca, stats_store
from kaldi_ev.spaces.build import SpeakerStats, TrainingModels, build
from kaldi_ev.stats.moments import Stats


@pytest.mark.parametrize("exact_width", [0, 2000])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"units": "means"},
        {"fit": "pca-corr"},
        {"reference": "smap"},
        {"reference": "map"},
        {"segments": "mixture:2,feature"},
        {"space": "mllr-a"},
        {"space": "mllr-c", "regression_classes": 2},
    ],
)
def test_streaming_gives_the_exact_space(rough, monkeypatch, options, exact_width):
    exact = rough.space(num_eigenvoices=2, **options).si.space
    for name, value in {"GRAM_SPEAKERS": 3, "CHUNK": 4, "_SPARE_AXES": 2, "_EXACT_WIDTH": exact_width}.items():
        monkeypatch.setattr(pca, name, value)
    streamed = rough.space(num_eigenvoices=2, **options).si.space
    np.testing.assert_allclose(streamed.eigenvalues, exact.eigenvalues, rtol=2e-3)
    for name in ("coordinates", "basis", "centre"):
        np.testing.assert_allclose(getattr(streamed, name), getattr(exact, name), atol=0.03, err_msg=name)


def test_a_sample_of_the_gaussians_finds_the_same_speakers(world, monkeypatch):
    exact = world.space(num_eigenvoices=3).si.space
    monkeypatch.setattr(pca, "GRAM_SPEAKERS", 3)
    monkeypatch.setattr(fit_pca, "_STREAMED_GAUSSIANS", 30)
    streamed = world.space(num_eigenvoices=3).si.space
    assert np.linalg.svd(streamed.coordinates[:, 0].T @ exact.coordinates[:, 0] / 24)[1].min() > 0.98
    assert streamed.eigenvalues.sum() == pytest.approx(exact.eigenvalues.sum(), rel=0.3)


@pytest.mark.parametrize(("width", "rank"), [(3000, 0), (3000, 2), (3, 2)])
def test_directions_that_streamed_speakers_do_not_span_are_zero(width, rank):
    random = np.random.default_rng(0)
    vectors = np.float32(1 + random.normal(size=(50, rank)) @ random.normal(size=(rank, width)))
    values, coordinates = pca.streamed(lambda: np.split(vectors, 5), 5)
    assert (values > 0).sum() == rank
    np.testing.assert_allclose(coordinates.T @ coordinates / 50, np.diag(np.arange(5) < rank), atol=1e-4)


@pytest.mark.parametrize("indexed_rows", [1, 2048])
def test_the_store_reads_any_gaussians_with_or_without_an_index(world, monkeypatch, indexed_rows):
    monkeypatch.setattr(stats_store, "_INDEXED_ROWS", indexed_rows)
    monkeypatch.setattr(stats_store, "_PAGE", 8)
    stored, seen = stats_store.StatsStore(world.gmm), np.array([1, 8, 9, 15, 16, 40])
    for shift in range(2):
        stored.add(Stats(seen + shift, seen + 0.5, np.outer(seen, np.ones(4))))
    for which, places, counts in ((slice(8, 16), [1, 2], [8.5, 9.5]), (np.array([0, 9, 16, 20]), [1, 2], [8.5, 15.5])):
        found = stored.within(1, which)
        assert (found.gaussians.tolist(), found.count.tolist()) == (places, counts)


def test_memory_grows_only_by_each_speakers_name_and_coordinates(monkeypatch):
    monkeypatch.setattr(pca, "GRAM_SPEAKERS", 100)
    random = np.random.default_rng(0)
    gmm = Gmm(np.ones(40), random.normal(size=(40, 20)), np.ones((40, 20)), [1] * 40)

    def speaker():
        stats = Stats(np.arange(10), np.full(10, 5.0), random.normal(size=(10, 20)))
        return SpeakerStats(stats, stats, np.float32(random.normal(0, 0.01, (2, 1, 20, 21))))

    def peak(speakers):
        tracemalloc.start()
        with tempfile.TemporaryDirectory() as folder:
            files = iter([open(f"{folder}/{n}", "w+b") for n in range(4)])  # noqa: SIM115
            stats = ((f"s{n}", speaker()) for n in range(speakers))
            build(TrainingModels(gmm, gmm, np.zeros(0, int)), stats, TrainOptions(num_eigenvoices=2), files.__next__)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(200)  # imports
    assert peak(1200) - peak(400) < 800 * 600  # a speaker's regressions alone are 3,360 bytes
