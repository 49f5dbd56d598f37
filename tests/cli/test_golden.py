"""Against what Kaldi's own programs wrote."""

import shutil

import numpy as np
import pytest
from helpers import matrices

from kaldi_ev.files.inputs import open_input
from kaldi_ev.files.text import read_lists
from kaldi_ev.kaldi import data_dir
from kaldi_ev.kaldi.features import transform_features
from kaldi_ev.kaldi.model_file import load_model, read_mixtures
from kaldi_ev.store.stats_file import read_stats
from kaldi_ev.tables.matrices import load_matrix, read_matrix, read_vector
from kaldi_ev.tables.table_reader import read_all


@pytest.fixture
def adapt(cli, golden, tri1, tmp_path):
    def run(*options, post="ali", command="adapt"):
        tables = f"ark:{golden}/feats.delta.ark", f"ark:{golden}/{post}.ark", f"ark:{tmp_path}/out"
        cli.ok(command, f"--spk2utt=ark:{golden}/spk2utt", f"--input={post}", *options, tri1, *tables)
        return f"ark:{tmp_path}/out"

    return run


@pytest.mark.parametrize(("system", "name"), [("tri1", "delta"), ("tri2", "lda"), ("tri3", "fmllr")])
def test_features(cli, an4, golden, tmp_path, system, name):
    cli.ok("feats", f"exp/{system}", "data/test", f"ark:{tmp_path}/feats")
    ours = matrices(tmp_path / "feats")
    for key, expected in matrices(golden / f"feats.{name}.ark").items():
        if name == "fmllr":
            ours[key] = transform_features(matrices(golden / "trans.tri3.ark")["fcaw"], ours[key], "trans")
        np.testing.assert_allclose(ours[key], expected, atol=1e-4)


def test_features_with_other_options(an4, golden, tmp_path):
    (tmp_path / "cmvn_opts").write_text("--norm-vars=true\n")
    (tmp_path / "delta_opts").write_text("--delta-order=3 --delta-window=3\n")
    with data_dir.open_features(data_dir.DataDir.load(an4 / "data/test"), tmp_path) as feats:
        for key, expected in matrices(golden / "feats.normvars-order3-window3.ark").items():
            np.testing.assert_allclose(feats.take(key), expected, atol=1e-5)


def test_features_truncated_before_their_deltas(an4, golden, tmp_path):
    (tmp_path / "delta_opts").write_text("--truncate=5\n")
    (tmp_path / "splice_opts").write_text("--of-no-use-without=final.mat\n")
    expected = matrices(golden / "feats.delta.ark")["fcaw-an406"][:, np.arange(39) % 13 < 5]
    with data_dir.open_features(data_dir.DataDir.load(an4 / "data/test"), tmp_path) as feats:
        np.testing.assert_allclose(feats.take("fcaw-an406"), expected, atol=1e-4)


def test_likelihoods(adapt, golden):
    ((key, expected),) = matrices(golden / "likes.ark").items()
    np.testing.assert_allclose(read_all(adapt("--method=si", "--output=likes"), read_matrix)[key], expected, rtol=2e-5)


def kaldi_statistics(path):
    counts, sums = [], []
    with open_input(path) as source:
        while not source.peek(12).startswith(b"<OCCUPANCY>") and len(source.peek(12)) == 12:
            source.read(1)
            source.binary = True
            if source.peek(12).startswith(b"<OCCUPANCY>"):
                source.token()
                counts.append(read_vector(source))
                source.expect("<MEANACCS>")
                sums.append(read_matrix(source))
                source.expect("<DIAGVARACCS>")
                read_matrix(source)
    return np.concatenate(counts), np.concatenate(sums)


@pytest.mark.parametrize(("post", "name"), [("ali", "ali"), ("post", "post"), ("gpost", "post")])
def test_statistics(adapt, golden, tri1, post, name):
    stats = read_all(adapt(post=post, command="acc-stats"), read_stats)["fcaw"][0].si
    counts, sums = kaldi_statistics(golden / f"{name}.acc")
    np.testing.assert_allclose(stats.count, counts[stats.gaussians], atol=3e-4, rtol=1e-5)
    np.testing.assert_allclose(stats.sums(load_model(tri1).gmm), sums[stats.gaussians], atol=1e-2, rtol=1e-5)
    assert stats.total == pytest.approx(counts.sum(), rel=1e-6)


def test_map(adapt, golden):
    ours = read_all(adapt("--method=map", "--tau=20"), read_mixtures)["fcaw"]
    kaldi = read_all(f"ark:{golden}/map-tau20.ark", read_mixtures)["fcaw"]
    assert np.abs((ours.gmm().means - kaldi.gmm().means) / kaldi.gmm().deviations).max() < 3e-5
    np.testing.assert_allclose(ours.gconsts, kaldi.gconsts, rtol=1e-5)


def test_mllr(adapt, golden, tri1):
    gmm, matrix = load_model(tri1).gmm, load_matrix(golden / "mllr.mat")
    ours = read_all(adapt("--method=mllr"), read_mixtures)["fcaw"].gmm().means
    assert np.abs((ours - gmm.means @ matrix[:, :-1].T - matrix[:, -1]) / gmm.deviations).max() < 2e-3


def test_fmllr(adapt, golden):
    ours = read_all(adapt("--method=fmllr", "--output=trans"), read_matrix)["fcaw"]
    np.testing.assert_allclose(ours, matrices(golden / "fmllr.ark")["fcaw"], atol=1e-3)


def test_silence_weighting_equals_dropping_those_frames(adapt, shared, golden, tri1):
    silence = (shared / "an4/data/lang/phones/silence.csl").read_text().strip()
    table = adapt(f"--silence-phones={silence}", "--silence-weight=0.25", command="acc-stats")
    phones = np.concatenate([list(map(int, row)) for row in read_lists(golden / "ali.phone.txt").values()])
    expected = np.where(np.isin(phones, list(map(int, silence.split(":")))), 0.25, 1).sum()
    assert read_all(table, read_stats)["fcaw"][0].si.total == pytest.approx(expected, rel=1e-6)


def test_embedded_decoder_finds_kaldis_words(cli, an4, golden, tmp_path):
    shutil.copytree("data/test", tmp_path / "data", ignore=shutil.ignore_patterns("text"))
    assert cli.ok("decode", "--method=si", "exp/tri2", "exp/tri2/graph", tmp_path / "data", tmp_path).out == ""
    ours, kaldi = read_lists(tmp_path / "hyp.txt"), read_lists(golden / "hyp.tri2.txt")
    assert sum(ours[key] == words for key, words in kaldi.items()) >= 126
