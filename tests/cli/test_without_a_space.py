"""A model that has no final.ev still adapts."""

import numpy as np
import pytest
from helpers import errors_in, matrices, subset

from kaldi_ev import Adapter, IncrementalSpeaker, KaldiEvError, Voice
from kaldi_ev.files.text import read_lists
from kaldi_ev.kaldi.lang_dir import silence_phones
from kaldi_ev.kaldi.model_file import load_model


def test_decode_beats_plain_fmllr(cli, shared, tmp_path, monkeypatch):
    monkeypatch.chdir(shared / "speechocean762")
    speakers = list(read_lists("data/dev/spk2utt"))[::7]
    data = subset("data/dev", tmp_path / "data", lambda _, speaker: speaker in speakers)
    arguments = "--config=conf/decode.config", "exp/tri3", "exp/tri3/graph", data, tmp_path / "out"
    auto, fmllr = cli.ok("decode", *arguments), cli.ok("decode", "--method=fmllr", *arguments)
    assert "has no final.ev" in auto.err
    assert errors_in(auto.out) < 0.95 * errors_in(fmllr.out)


@pytest.mark.parametrize("system", ["tri1", "tri3"])
def test_python_adapts(cli, an4, tmp_path, system):
    data = subset("data/test", tmp_path / "data", lambda _, speaker: speaker == "fcaw")
    cli.ok("feats", f"exp/{system}", data, f"ark:{tmp_path}/feats")
    *speech, later = matrices(tmp_path / "feats").values()
    adapter = Adapter.load(f"exp/{system}")

    def fit(voice):
        return voice.log_likelihoods(later).max(axis=1).mean() + voice.log_jacobian

    voice = adapter.adapt(np.concatenate(speech))
    assert voice.weights is None
    assert fit(voice) > fit(Voice(adapter.gmm))
    assert fit(IncrementalSpeaker(adapter).add(np.concatenate(speech))) > fit(Voice(adapter.gmm))
    with pytest.raises(KaldiEvError, match="needs an eigenspace"):
        adapter.adapt(later, method="ev")
    with pytest.raises(KaldiEvError, match="no eigenvoices to save"):
        adapter.save(tmp_path / "final.ev")


@pytest.mark.parametrize("corpus", ["an4", "librispeech", "speechocean762"])
def test_the_topology_tells_the_silence(shared, corpus):
    transitions = load_model(shared / corpus / "exp/tri3/final.mdl").transitions
    assert transitions.silence_phones == silence_phones(shared / corpus / "data/lang")


def test_a_forgotten_space_is_refused_by_adapt(cli, golden, tri1, tmp_path):
    tables = tri1, f"ark:{golden}/feats.delta.ark", f"ark:{golden}/post.ark", f"ark:{tmp_path}/out"
    cli.fails("adapt", "--output=likes", *tables, saying="--space=final.ev")
    cli.ok("adapt", "--output=likes", f"--alignment-model={tri1}", *tables)
    cli.fails("adapt", "--output=weights", f"--alignment-model={tri1}", *tables, saying="--space=final.ev")


def test_the_update_type_none_turns_auto_off(cli, an4, tmp_path):
    data = subset("data/test", tmp_path / "data", lambda _, speaker: speaker < "fv")
    for name, option in {"none": "--fmllr-update-type=none", "si": "--method=si", "auto": "--method=auto"}.items():
        said = cli.ok("decode", option, "exp/tri3_ev", "exp/tri3/graph", data, tmp_path / name).err
        assert ("over 0 frames" in said) == (name != "auto")
    assert (tmp_path / "none/hyp.txt").read_text() == (tmp_path / "si/hyp.txt").read_text()
