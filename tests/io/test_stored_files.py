"""Files of every format version still open, with the same results. Never regenerate tests/data/v*.

Each was written by the release that introduced its version, from a model of 12 Gaussians.
`weights.json` has the weights that `ev` gave with each space on `feats.ark` and `ali.ark`.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from helpers import matrices

from kaldi_ev import Adapter, IncrementalSpeaker
from kaldi_ev.io.matrices import read_vector
from kaldi_ev.io.model_file import load_model
from kaldi_ev.io.stats_file import load_state
from kaldi_ev.io.tables import read_all

V1 = Path(__file__).parent.parent / "data/v1"
EXPECTED = json.loads((V1 / "weights.json").read_text())


@pytest.mark.parametrize("name", ["linear", "segments", "ml", "kernel", "mllr-a", "mllr-b", "mllr-c"])
def test_eigenspaces(cli, tmp_path, name):
    tables = f"ark:{V1}/feats.ark", f"ark:{V1}/ali.ark", f"ark:{tmp_path}/out"
    common = "adapt", f"--space={V1}/{name}.ev", "--input=ali"
    cli.ok(*common, "--method=ev", "--kernel-normalise=false", "--output=weights", V1 / "final.mdl", *tables)
    np.testing.assert_allclose(read_all(tables[2], read_vector)["u"], EXPECTED[name], atol=2e-3)
    cli.ok(*common, "--output=likes", V1 / "final.mdl", *tables)
    assert np.isfinite(matrices(tmp_path / "out")["u"]).all()


def test_speaker_state():
    adapter = Adapter.load(V1 / "linear.ev", load_model(V1 / "final.mdl").gmm)
    speaker = IncrementalSpeaker(adapter, method="ev", state=V1 / "speaker.state")
    np.testing.assert_allclose(speaker.voice.weights, EXPECTED["state"], atol=1e-4)


def test_a_state_keeps_its_utterances(tmp_path):
    adapter = Adapter.load(V1 / "linear.ev", load_model(V1 / "final.mdl").gmm)
    speaker = IncrementalSpeaker(adapter, method="ev", state=V1 / "parts.state")
    np.testing.assert_allclose(speaker.voice.weights, EXPECTED["state"], atol=1e-4)
    speaker.save(tmp_path / "state")
    assert load_state(tmp_path / "state", adapter.gmm)[1] == ("u 90",)


def test_a_saved_sat_system_brings_its_model():
    gmm = load_model(V1 / "final.mdl").gmm
    voice = Adapter.load(V1 / "sat.ev", gmm).adapt(matrices(V1 / "feats.ark")["u"], method="ev+fmllr")
    np.testing.assert_allclose(voice.model().variances, 0.8 * gmm.variances)


def test_training_statistics(cli, tmp_path):
    (tmp_path / "phones").mkdir()
    (tmp_path / "phones/silence.csl").write_text("1\n")
    cli.ok("est-space", "--num-eigenvoices=2", tmp_path, V1, tmp_path, f"ark:{V1}/train.stats")
    gmm, feats = load_model(V1 / "final.mdl").gmm, matrices(V1 / "feats.ark")["u"]
    means = [
        Adapter.load(path, gmm).adapt(feats, method="ev").model().means
        for path in (tmp_path / "final.ev", V1 / "linear.ev")
    ]
    np.testing.assert_allclose(*means, atol=1e-3)


def test_a_newer_version_asks_for_an_upgrade(cli, tmp_path):
    (tmp_path / "final.ev").write_bytes((V1 / "linear.ev").read_bytes().replace(b'version\\": 1', b'version\\": 9'))
    cli.fails("info", tmp_path / "final.ev", saying="upgrade")
