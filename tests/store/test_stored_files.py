"""Files of every format version still open, with the same results. Never regenerate tests/data/v*.

Each was written by the release that introduced its version, from a model of 12 Gaussians.
`weights.json` has the weights that `ev` gave with each space on `feats.ark` and `ali.ark`.
"""

import json
import shutil
import struct
from pathlib import Path

import numpy as np
import pytest
from helpers import contents, matrices

from kaldi_ev import Adapter, IncrementalSpeaker, KaldiEvError
from kaldi_ev.adapt.voiceprints import VoiceprintMaker
from kaldi_ev.kaldi.model_file import load_model
from kaldi_ev.pipeline.feature_check import check_pipeline
from kaldi_ev.speakers.excerpts import Excerpt
from kaldi_ev.store import tensors
from kaldi_ev.store.ev_file import KIND, EvFile
from kaldi_ev.store.profile_file import load_profile
from kaldi_ev.store.stats_file import read_stats
from kaldi_ev.tables.matrices import read_vector
from kaldi_ev.tables.table_reader import read_all

V1 = Path(__file__).parent.parent / "data/v1"
V2, V3, V4, V5 = (V1.parent / name for name in ("v2", "v3", "v4", "v5"))  # spaces for the same model
EXPECTED = json.loads((V1 / "weights.json").read_text())


def assert_damaged(cli, folder, file, arrays):
    """`file` with these `arrays` in place of its own is refused."""
    (folder / "bad.ev").write_bytes(tensors.encode(KIND, file.header["version"], file.header, arrays))
    tables = V1 / "final.mdl", f"ark:{V1}/feats.ark", f"ark:{folder}/out"
    cli.fails("adapt", f"--space={folder}/bad.ev", "--one-pass", *tables, saying="bad.ev is damaged")


@pytest.mark.parametrize("name", ["linear", "segments", "ml", "kernel", "mllr-a", "mllr-b", "mllr-c"])
def test_eigenspaces(cli, tmp_path, name):
    tables = f"ark:{V1}/feats.ark", f"ark:{V1}/ali.ark", f"ark:{tmp_path}/out"
    common = "adapt", f"--space={V1}/{name}.ev", "--input=ali"
    cli.ok(*common, "--method=ev", "--kernel-normalise=false", "--output=weights", V1 / "final.mdl", *tables)
    np.testing.assert_allclose(read_all(tables[2], read_vector)["u"], EXPECTED[name], atol=2e-3)
    cli.ok(*common, "--output=likes", V1 / "final.mdl", *tables)
    assert np.isfinite(matrices(tmp_path / "out")["u"]).all()


@pytest.mark.parametrize("name", ["linear", "segments"])
def test_packed_eigenspaces(cli, tmp_path, name):
    tables = V1 / "final.mdl", f"ark:{V1}/feats.ark", f"ark:{V1}/ali.ark", f"ark:{tmp_path}/out"
    cli.ok("adapt", f"--space={V2}/{name}.ev", "--input=ali", "--method=ev", "--output=weights", *tables)
    found = read_all(tables[-1], read_vector)["u"]
    np.testing.assert_allclose(found, json.loads((V2 / "weights.json").read_text())[name], atol=2e-3)
    np.testing.assert_allclose(found, EXPECTED[name], atol=0.1)


def test_the_layout_of_version_2_is_as_documented():
    full, packed = (EvFile(folder / "linear.ev").arrays for folder in (V1, V2))
    for (g, d, k), value in np.ndenumerate(full["plain.basis"]):
        code = int(packed["plain.codes"][g, k // 8, d]) >> 4 * (k % 8) & 15
        (scale,) = struct.unpack("<f", struct.pack("<HH", 0, packed["plain.scales"][g, k]))
        assert abs((code - 16 * (code > 7)) * scale - value) <= abs(scale) * (1.05 if code == 7 else 0.5)


def test_a_tied_eigenspace(cli, tmp_path):
    tables = V1 / "final.mdl", f"ark:{V1}/feats.ark", f"ark:{V1}/ali.ark", f"ark:{tmp_path}/out"
    cli.ok("adapt", f"--space={V3}/tied.ev", "--input=ali", "--method=ev", "--output=weights", *tables)
    expected = json.loads((V3 / "weights.json").read_text())["tied"]
    np.testing.assert_allclose(read_all(tables[-1], read_vector)["u"], expected, atol=2e-3)
    gmm = load_model(V1 / "final.mdl").gmm
    tied, linear = (EvFile(path).bind(gmm, gmm, "final.mdl") for path in (V3 / "tied.ev", V2 / "learnt.ev"))
    np.testing.assert_allclose(tied.sat.widened.variances, linear.sat.widened.variances, rtol=0.005)
    np.testing.assert_allclose(*(abs(each.transform_prior.directions) for each in (tied, linear)), atol=0.01)


def test_converting_a_tied_space_keeps_its_first_eigenvoices(cli, tmp_path):
    cli.ok("convert", "--num-eigenvoices=1", V3 / "tied.ev", tmp_path / "one.ev")
    gmm = load_model(V1 / "final.mdl").gmm
    one, both = (EvFile(path).bind(gmm, gmm, "final.mdl").si.space for path in (tmp_path / "one.ev", V3 / "tied.ev"))
    np.testing.assert_allclose(one.eigenvoices(gmm.gaussians), both.eigenvoices(gmm.gaussians)[..., :1], atol=1e-6)
    assert "format-version 5" in cli.ok("info", tmp_path / "one.ev").out


def test_converting_keeps_all_else_and_loses_nothing_the_second_time(cli, tmp_path):
    shutil.copy(V1 / "sat.ev", tmp_path / "final.ev")
    for _ in range(2):
        cli.ok("convert", tmp_path, tmp_path)
        np.testing.assert_equal(dict(EvFile(tmp_path).arrays), dict(EvFile(V2 / "sat.ev").arrays))
    old, new = EvFile(V1 / "sat.ev").arrays, EvFile(tmp_path).arrays
    assert all(np.array_equal(old[key], new[key]) for key in old if "basis" not in key)
    cli.ok("convert", "--num-eigenvoices=1", V1 / "linear.ev", tmp_path / "one.ev")
    adapter = Adapter.load(tmp_path / "one.ev", load_model(V1 / "final.mdl").gmm)
    assert adapter.adapt(matrices(V1 / "feats.ark")["u"]).weights.shape == (1,)


def test_converting_refuses_other_spaces_and_other_files(cli, tmp_path):
    cli.fails("convert", V1 / "kernel.ev", tmp_path / "out", saying=["kernel.ev", "no linear or tied space"])
    (tmp_path / "notes").write_text("mine")
    cli.fails("convert", V1 / "linear.ev", tmp_path / "notes", saying="notes")
    assert contents(tmp_path) == {Path("notes"): b"mine"}


def test_packed_arrays_of_the_wrong_shape_are_damage(cli, tmp_path):
    file = EvFile(V2 / "linear.ev")
    arrays = file.arrays | {"plain.codes": file.arrays["plain.codes"][:, :, :4]}
    assert_damaged(cli, tmp_path, file, arrays)


def test_speaker_state():
    adapter = Adapter.load(V1 / "linear.ev", load_model(V1 / "final.mdl").gmm)
    speaker = IncrementalSpeaker(adapter, method="ev", state=V1 / "speaker.state")
    np.testing.assert_allclose(speaker.voice.weights, EXPECTED["state"], atol=1e-4)


def test_a_state_keeps_its_utterances(tmp_path):
    adapter = Adapter.load(V1 / "linear.ev", load_model(V1 / "final.mdl").gmm)
    speaker = IncrementalSpeaker(adapter, method="ev", state=V1 / "parts.state")
    np.testing.assert_allclose(speaker.voice.weights, EXPECTED["state"], atol=1e-4)
    speaker.save(tmp_path / "state")
    assert load_profile(tmp_path / "state").heard == ("u 90",)


@pytest.mark.parametrize("folder", [V1, V2])
def test_a_saved_sat_system_brings_its_model(folder):
    gmm = load_model(V1 / "final.mdl").gmm
    voice = Adapter.load(folder / "sat.ev", gmm).adapt(matrices(V1 / "feats.ark")["u"], method="ev+fmllr")
    np.testing.assert_allclose(voice.model().variances, 0.8 * gmm.variances)


@pytest.mark.parametrize(("precision", "folder"), [("full", V1), ("4-bit", V2)])
def test_training_statistics(cli, tmp_path, precision, folder):
    (tmp_path / "phones").mkdir()
    (tmp_path / "phones/silence.csl").write_text("1\n")
    cli.ok(
        "est-space", "--num-eigenvoices=2", f"--precision={precision}", tmp_path, V1, tmp_path, f"ark:{V1}/train.stats"
    )
    gmm, feats = load_model(V1 / "final.mdl").gmm, matrices(V1 / "feats.ark")["u"]
    means = [
        Adapter.load(path, gmm).adapt(feats, method="ev").model().means
        for path in (tmp_path / "final.ev", folder / "linear.ev")
    ]
    np.testing.assert_allclose(*means, atol=1e-3)


@pytest.mark.parametrize("path", [V1 / "sat.ev", V2 / "linear.ev"])
def test_a_space_without_learnt_priors_keeps_the_fixed_ones(cli, path):
    shown = cli.ok("info", path).out
    assert "discount 0.3\n" in shown and "transform-prior-count not learnt\n" in shown


def test_a_space_with_learnt_priors_keeps_them_when_converted(cli, tmp_path):
    gmm = load_model(V1 / "final.mdl").gmm
    cli.ok("convert", V2 / "learnt.ev", tmp_path / "converted.ev")
    for path in (V2 / "learnt.ev", tmp_path / "converted.ev"):
        prior, shown = EvFile(path).bind(gmm, gmm, "final.mdl").transform_prior, cli.ok("info", path).out
        assert (prior.count, prior.other_variance) == pytest.approx((433, 0.8385), abs=1e-4)
        assert prior.variances.sum() + prior.other_variance == pytest.approx(12, abs=1e-3)
        np.testing.assert_allclose(prior.directions @ prior.directions.T, np.eye(11), atol=1e-5)
        assert "discount 0.412\n" in shown and "transform-prior-count 433\n" in shown


def test_a_stored_plda_is_of_the_voiceprints_that_are_made_today(cli, tmp_path):
    (tmp_path / "phones").mkdir()
    (tmp_path / "phones/silence.csl").write_text("1\n")
    cli.ok("sum-stats", f"ark:{tmp_path}/summed", f"ark:{V1}/excerpts.stats")
    cli.ok("est-space", "--num-eigenvoices=2", tmp_path, V1, tmp_path, f"ark:{tmp_path}/summed")
    cli.ok("convert", V2 / "plda.ev", tmp_path / "converted.ev")
    for path in (V2 / "plda.ev", tmp_path / "converted.ev", tmp_path / "final.ev"):
        plda = EvFile(path).plda()
        assert plda.half_frames == 128 and plda.axes(11)[1][:3] == pytest.approx([103.82, 42.9, 24.87], rel=0.01)
    gmm, feats = load_model(V1 / "final.mdl").gmm, matrices(V1 / "feats.ark")["u"]
    vector = VoiceprintMaker(EvFile(V2 / "plda.ev").bind(gmm, gmm, "final.mdl")).vector(Excerpt.of(feats, feats))
    expected = [-2.53, -0.791, -1.01, -0.275, -0.597, 0.681, 2.097, 0.38, -0.488, 0.274, -0.083]
    np.testing.assert_allclose(vector, expected, atol=2e-3)


def test_a_plda_that_is_no_covariance_is_damage(cli, tmp_path):
    file = EvFile(V2 / "plda.ev")
    arrays = file.arrays | {"plda.within": -file.arrays["plda.within"]}
    assert_damaged(cli, tmp_path, file, arrays)


def test_statistics_with_pieces_give_those_priors_again(cli, tmp_path):
    (tmp_path / "phones").mkdir()
    (tmp_path / "phones/silence.csl").write_text("1\n")
    cli.ok("sum-stats", f"ark:{tmp_path}/summed", f"ark:{V1}/pieces.stats")
    cli.ok("est-space", "--num-eigenvoices=2", tmp_path, V1, tmp_path, f"ark:{tmp_path}/summed")
    found, stored = EvFile(tmp_path).header, EvFile(V2 / "learnt.ev").header
    assert found["transform_prior"] == pytest.approx(stored["transform_prior"], rel=0.01)
    assert found["discount"] == pytest.approx(stored["discount"], abs=0.002) and stored["discount"] != 0.3


@pytest.mark.parametrize("field", ["whitening", "directions", "variances"])
def test_a_prior_whose_arrays_do_not_fit_is_damage(cli, tmp_path, field):
    file, key = EvFile(V2 / "learnt.ev"), f"transform_prior.{field}"
    assert_damaged(cli, tmp_path, file, file.arrays | {key: file.arrays[key][1:]})


def test_a_newer_version_asks_for_an_upgrade(cli, tmp_path):
    (tmp_path / "final.ev").write_bytes((V1 / "linear.ev").read_bytes().replace(b'version\\": 1', b'version\\": 9'))
    cli.fails("info", tmp_path / "final.ev", saying="upgrade")


def test_info_describes_a_state_and_refuses_a_cut_one(cli, tmp_path):
    shown = cli.ok("info", V1 / "parts.state").out
    assert "kind a speaker's profile\ndimension 3\n" in shown and "utterances-named 1\n" in shown
    (tmp_path / "cut.state").write_bytes((V1 / "parts.state").read_bytes()[:-9])
    cli.fails("info", tmp_path / "cut.state", saying=["cut.state", "truncated"])


def test_a_probe_in_a_space_and_in_statistics(tmp_path):
    gmm = load_model(V1 / "final.mdl").gmm
    shutil.copy(V2 / "probe.ev", tmp_path / "final.ev")
    (tmp_path / "delta_opts").write_text("--delta-order=0")
    assert check_pipeline(tmp_path, gmm)
    (tmp_path / "cmvn_opts").write_text("--norm-means=false")
    with pytest.raises(KaldiEvError, match="--norm-means=true --norm-vars=false"):
        check_pipeline(tmp_path, gmm)
    (stored,) = read_all(f"ark:{V1}/probe.stats", read_stats).values()
    np.testing.assert_array_equal(stored.stats.probe.feats, EvFile(tmp_path).arrays["probe.feats"])


def test_a_space_with_environments_gives_the_same_voice_also_when_converted(cli, tmp_path):
    gmm, expected = load_model(V1 / "final.mdl").gmm, json.loads((V4 / "first_gaussian.json").read_text())
    cli.ok("convert", V4 / "environments.ev", tmp_path / "converted.ev")
    for path in (V4 / "environments.ev", tmp_path / "converted.ev"):
        model = Adapter.load(path, gmm).adapt(matrices(V1 / "feats.ark")["u"]).model()
        np.testing.assert_allclose([model.means[0], model.variances[0]], list(expected.values()), atol=2e-3)


@pytest.mark.parametrize("field", ["regressions", "codes", "scales", "log_factors"])
def test_environments_that_do_not_fit_the_model_are_damage(cli, tmp_path, field):
    file, key = EvFile(V4 / "environments.ev"), f"environments.{field}"
    assert_damaged(cli, tmp_path, file, file.arrays | {key: file.arrays[key][1:]})


def test_statistics_keep_their_passage_when_summed(cli, tmp_path):
    cli.ok("sum-stats", f"ark:{tmp_path}/summed", f"ark:{V1}/passage.stats")
    (stored,) = read_all(f"ark:{tmp_path}/summed", read_stats).values()
    np.testing.assert_array_equal(stored.stats.passage.raw, matrices(V1 / "feats.ark")["u"][:8])
    assert stored.stats.passage.pdfs.tolist() == [0, 0, 1, 1, 2, 2, 3, 3]


def test_a_space_keeps_its_features_and_its_prior_for_later_speech_also_when_converted(cli, tmp_path):
    gmm, expected = load_model(V1 / "final.mdl").gmm, json.loads((V5 / "expected.json").read_text())
    cli.ok("convert", V5 / "later.ev", tmp_path / "converted.ev")
    for path in (V5 / "later.ev", tmp_path / "converted.ev"):
        assert "mfcc.conf --num-ceps=3\n" in cli.ok("info", path).out
        lasting = EvFile(path).bind(gmm, gmm, "final.mdl").transform_prior.lasting
        np.testing.assert_allclose(lasting, expected["lasting"], atol=1e-4)


@pytest.mark.parametrize("change", [lambda values: values[1:], np.negative])
def test_a_bad_prior_for_later_speech_is_damage(cli, tmp_path, change):
    file, key = EvFile(V5 / "later.ev"), "transform_prior.lasting"
    assert_damaged(cli, tmp_path, file, file.arrays | {key: change(file.arrays[key])})


def test_a_profile_holds_what_the_state_of_the_same_speech_did():
    profile, state = load_profile(V1 / "speaker.profile"), load_profile(V1 / "parts.state")
    assert profile.heard == ("u 90 0123456789abcdef",)
    assert profile.cmvn.tolist() == [[9, 18, 27, 90], [90, 180, 270, 0]]
    np.testing.assert_array_equal(profile.stats.outer, state.stats.outer)
    adapter = Adapter.load(V1 / "linear.ev", load_model(V1 / "final.mdl").gmm)
    weights = adapter.voice_of(V1 / "speaker.profile", method="ev").weights
    np.testing.assert_allclose(weights, EXPECTED["state"], atol=1e-3)
