"""Profiles and exported models with Kaldi's decoders."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
from helpers import MEMO, MEMO_WORDS, SAMPLES, SYSTEM, contents, keys_in, matrices, shell, subset

from kaldi_ev import Adapter, Profile
from kaldi_ev.evaluate.scoring import Score
from kaldi_ev.files.text import read_lists

DECODE = "steps_ev/decode_ev.sh --nj 2 --skip-scoring true"


@pytest.fixture
def enrolled(cli, any_small_recipe):
    """Three speakers of AN4, enrolled on their first five utterances."""
    first = {utt for utts in read_lists("data/test/spk2utt").values() for utt in utts[:5]}
    subset("data/test", "data/first", lambda utt, _: utt in first)
    subset("data/test", "data/later", lambda utt, _: utt not in first)
    cli.ok("install-steps")
    Path("exp/ev").mkdir()
    for path in filter(Path.is_file, Path("exp/tri3_ev").iterdir()):
        shutil.copy(path, "exp/ev")
    cli.ok("enrol", "exp/ev", "data/lang", "data/first", "profiles")


def words_in(folder, graph="exp/tri3/graph"):
    shell(f"gunzip -c {folder}/lat.*.gz | lattice-best-path --lm-scale=20 ark:- ark,t:numbers")
    words = {number: word for word, (number,) in read_lists(f"{graph}/words.txt").items()}
    return {key: [words[number] for number in numbers] for key, numbers in read_lists("numbers").items()}


def errors(folder):
    found = words_in(folder)
    return Score.of({key: read_lists("data/later/text")[key] for key in found}, found).errors.sum()


def test_the_profile_only_takes_one_search_and_nothing_from_cmvn_scp(enrolled):
    before = contents("profiles")
    shell(f"{DECODE} --method si exp/tri3/graph data/later exp/ev/si")
    shell(f"{DECODE} --profiles profiles --profile-only true exp/tri3/graph data/later exp/ev/only")
    assert errors("exp/ev/only") < errors("exp/ev/si")
    assert not Path("exp/ev/only.si").exists()
    assert not list(Path("exp/ev/only/log").glob("reestimate*"))
    Path("data/later/cmvn.scp").unlink()
    shell(f"{DECODE} --profiles profiles --profile-only true exp/tri3/graph data/later exp/ev/bare")
    assert contents("exp/ev/bare")[Path("lat.1.gz")] == contents("exp/ev/only")[Path("lat.1.gz")]
    assert contents("profiles") == before


def test_the_transforms_of_the_profile_only_are_for_the_datas_own_means(cli, enrolled):
    shell(f"{DECODE} --profiles profiles --profile-only true exp/tri3/graph data/later exp/ev/only")
    shell("compute-cmvn-stats --spk2utt=ark:data/first/spk2utt scp:data/first/feats.scp ark,scp:first.ark,first.scp")
    cli.ok("feats", "exp/ev", "data/later", "ark:own")
    shutil.copy("first.scp", "data/later/cmvn.scp")
    cli.ok("feats", "exp/ev", "data/later", "ark:enrolled")
    key, written = next(iter(matrices("own"))), matrices("exp/ev/only/trans.1")["fcaw"]
    expected = Adapter.load("exp/ev").voice_of("profiles/fcaw.profile").features(matrices("enrolled")[key])
    np.testing.assert_allclose(matrices("own")[key] @ written[:, :-1].T + written[:, -1], expected, atol=1e-3)


@pytest.mark.parametrize("options", ["", "--per-utt true", "--profile-only true"])
def test_a_profile_changes_its_own_speaker_alone(enrolled, options):
    Path("profiles/fcaw.profile").unlink()
    shell(f"{DECODE} {options.replace('--profile-only true', '')} exp/tri3/graph data/later exp/ev/plain")
    shell(f"{DECODE} {options} --profiles profiles exp/tri3/graph data/later exp/ev/mixed")
    assert len(keys_in("exp/ev/mixed", "lat")) == len(read_lists("data/later/text"))
    plain, mixed = (matrices(f"cat exp/ev/{name}/trans.* |") for name in ("plain", "mixed"))
    same = {key for key in plain if np.array_equal(plain[key], mixed[key])}
    assert same == {key for key in plain if key.startswith("fcaw")} != set(plain)


def test_a_bad_profile_stops_the_script_before_any_work(enrolled):
    Path("profiles/fjlp.profile").write_bytes(Path("profiles/fjlp.profile").read_bytes()[:-1])
    said = shell(f"{DECODE} --profiles profiles exp/tri3/graph data/later exp/ev/out", check=False).stderr
    assert "profiles/fjlp.profile: truncated" in said
    assert not Path("exp/ev/out").exists()


@pytest.mark.parametrize("system", ["tri1_ev", "tri3_ev"])
def test_kaldi_gets_the_voices_likelihoods_from_an_exported_model(cli, kaldi_programs, an4, tmp_path, system):
    """The first has deltas, and the second LDA and SAT."""
    data, out = subset("data/test", tmp_path / "data", lambda utt, _: utt < "fcaw-an409"), tmp_path / "model"
    cli.ok("enrol", f"exp/{system}", "data/lang", data, tmp_path)
    cli.ok("export", f"exp/{system}", tmp_path / "fcaw.profile", out)
    cli.ok("feats", f"exp/{system}", data, f"ark:{tmp_path}/feats")
    shell(f"""apply-cmvn $(cat {out}/cmvn_opts) --utt2spk=ark:{data}/utt2spk scp:{data}/cmvn.scp scp:{data}/feats.scp \\
        ark:- | splice-feats $(cat {out}/splice_opts) ark:- ark:- | transform-feats {out}/final.mat ark:- ark:- |
        gmm-compute-likes {out}/final.mdl ark:- ark:{tmp_path}/likes""")
    voice = Adapter.load(f"exp/{system}").voice_of(Profile.load(tmp_path / "fcaw.profile"))
    for key, feats in matrices(tmp_path / "feats").items():
        np.testing.assert_allclose(matrices(tmp_path / "likes")[key], voice.log_likelihoods(feats), rtol=1e-3)


def test_kaldis_own_script_decodes_with_an_exported_model(cli, kaldi_root, enrolled):
    subset("data/later", "data/one", lambda _, speaker: speaker == "fcaw")
    cli.ok("export", "exp/ev", "profiles/fcaw.profile", "exp/fcaw")
    shell("steps/decode.sh --nj 1 --skip-scoring true exp/tri3/graph data/one exp/fcaw/decode")
    assert len(words_in("exp/fcaw/decode")) == 8
    assert errors("exp/fcaw/decode") <= 2


def test_the_online_decoder_takes_an_exported_model_from_anywhere(cli, kaldi_programs, empty):
    cli.ok("enrol", SYSTEM, SYSTEM / "graph", SAMPLES / "speakers", "profiles")
    cli.ok("export", SYSTEM, "profiles/voice1.profile", "my model")
    soundfile.write("memo.wav", *soundfile.read(MEMO))
    Path("lattices").mkdir()
    shell(f"""cd lattices; online2-wav-gmm-latgen-faster '--config=../my model/conf/online_decoding.conf' \\
        {SYSTEM}/graph/HCLG.fst 'ark:echo s u |' 'scp:echo u ../memo.wav |' 'ark:| gzip >lat.1.gz'""")
    assert words_in("lattices", SYSTEM / "graph") == {"u": MEMO_WORDS.split()}
