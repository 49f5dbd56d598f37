"""Features that are not those that the model was trained on."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import matrices, subset
from scipy.fft import idct

from kaldi_ev import Adapter, IncrementalSpeaker
from kaldi_ev.jobs.found_transforms import write_transforms
from kaldi_ev.kaldi.features import add_deltas
from kaldi_ev.model.misfit import misfit
from kaldi_ev.tables.matrices import read_matrix
from kaldi_ev.tables.table_reader import read_all


@pytest.fixture
def raw(an4):
    return list(read_all("scp:data/test/feats.scp", read_matrix).values())[:4]


def filter_banks(cepstra):
    """Forty log energies that have these cepstra."""
    unliftered = cepstra / (1 + 11 * np.sin(np.pi * np.arange(13) / 22))
    detail = np.random.default_rng(0).normal(0, 0.4, (len(cepstra), 40))
    return idct(unliftered, n=40, norm="ortho") * 1.3 + detail


def decode(system, out, data="data/test"):
    return "decode", system, f"exp/{'tri1' if 'tri1' in str(system) else 'tri3'}/graph", data, out


@pytest.mark.parametrize("remove_mean", [False, True])
def test_filter_banks_for_a_model_of_lda_features(raw, remove_mean):
    feats, adapter = filter_banks(raw[0]), Adapter.load("exp/tri3_ev")
    feats -= remove_mean * feats.mean(axis=0)
    for use in (adapter.adapt, IncrementalSpeaker(adapter).add):
        with pytest.warns(UserWarning, match="do not fit the model.*filter banks") as caught:
            use(feats)
        assert caught[0].filename == __file__


def test_a_table_of_other_features_gets_a_warning(cli, raw, tmp_path):
    write_transforms(f"ark:{tmp_path}/feats", {"u": filter_banks(raw[0])})
    arguments = "--space=exp/tri3_ev", "--one-pass", "--output=weights", "exp/tri3_ev/final.mdl"
    assert "do not fit" in cli.ok("adapt", *arguments, f"ark:{tmp_path}/feats", f"ark:{tmp_path}/out").err


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda x: x - x.mean(axis=0), ""),
        (lambda x: x, "the model's have their mean removed"),
        (lambda x: (x - x.mean(axis=0)) / x.std(axis=0), "vary only 1/"),
        (lambda x: (x - x.mean(axis=0)) * 10, "times as much"),
        (lambda x: 0 * x + 50, ""),  # digital silence
        (lambda x: x[:50], ""),
    ],
)
def test_each_kind_of_misfit_is_named(raw, change, words):
    found = misfit(Adapter.load("exp/tri1_ev").gmm, add_deltas(change(np.concatenate(raw)), 2, 2))
    assert words in found if words else found == ""


def test_a_model_without_cmvn_takes_another_channel_but_no_cmvn(raw):
    gmm, feats = Adapter.load("exp/tri1_ev").gmm, add_deltas(np.concatenate(raw), 2, 2)
    gmm = type(gmm)(gmm.weights, gmm.means + feats.mean(axis=0), gmm.variances, gmm.sizes)
    assert misfit(gmm, feats + 8 * np.sqrt(gmm.variances.mean(axis=0))) == ""
    assert "their mean was removed" in misfit(gmm, feats - feats.mean(axis=0))


@pytest.mark.parametrize(
    ("system", "name", "options", "remedy"),
    [
        ("tri3", "cmvn_opts", "--norm-means=false", "--norm-means=true --norm-vars=false: write that into"),
        ("tri3", "cmvn_opts", "--skip-dims=1", "must say what training did"),
        ("tri1", "delta_opts", "--delta-window=3", "must say what training did"),
    ],
)
def test_final_ev_knows_the_pipeline(cli, an4, tmp_path, system, name, options, remedy):
    copy = shutil.copytree(f"exp/{system}_ev", tmp_path / system, ignore=shutil.ignore_patterns("decode*"))
    (copy / name).write_text(options)
    saying = "does not describe the features that its model was trained on", remedy
    cli.fails(*decode(copy, tmp_path / "out"), saying=saying)
    cli.fails("feats", copy, "data/test", f"ark:{tmp_path}/out", saying=saying)
    cli.fails("find-speakers", copy, "data/test", tmp_path / "out", saying=saying)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("options", ["--norm-means=false", "--norm-vars=true"])
def test_a_model_with_no_final_ev_shows_its_cmvn(cli, an4, tmp_path, options):
    copy = shutil.copytree("exp/tri3_ali", tmp_path / "model")
    (copy / "cmvn_opts").write_text(options)
    saying = "do not fit the model", "They fit with --norm-means=true --norm-vars=false"
    cli.fails(*decode(copy, tmp_path / "out"), saying=saying)
    cli.fails("train", "data/train", "data/lang", copy, tmp_path / "out", saying=saying)
    cli.fails("acc-train", "data/train", "data/lang", copy, f"ark:{tmp_path}/out", saying=saying)


def test_data_with_fake_statistics_for_a_model_with_real_ones(cli, an4, tmp_path):
    data = subset("data/test", tmp_path / "data", lambda _, speaker: speaker == "fcaw")
    write_transforms(f"ark,scp:{data}/cmvn.ark,{data}/cmvn.scp", {"fcaw": np.array([[0] * 13 + [1], [1] * 13 + [0.0]])})
    cli.fails(*decode("exp/tri3_ev", tmp_path / "out", data), saying=["mean removed", "cmvn.scp"])


def test_statistics_carry_the_pipeline_into_final_ev(cli, an4, tmp_path):
    data = subset("data/train", tmp_path / "data", lambda _, speaker: speaker < "fd")
    cli.ok("feats", "exp/tri1", data, f"ark:{tmp_path}/feats")
    write_transforms(f"ark:{tmp_path}/own", {key: 1.1 * x for key, x in matrices(tmp_path / "feats").items()})
    cli.ok("acc-train", f"--feats=ark:{tmp_path}/own", data, "data/lang", "exp/tri1_ali", f"ark:{tmp_path}/stats")
    cli.ok("est-space", "data/lang", "exp/tri1_ali", tmp_path / "tri1", f"ark:{tmp_path}/stats")
    cli.fails(*decode(Path(tmp_path, "tri1"), tmp_path / "out"), saying="use the recipe's own scripts")
