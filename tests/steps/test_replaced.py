"""A recipe's own calls of Kaldi's steps, after install-steps --replace. These need KALDI_ROOT."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import contents, edit, errors_in, keys_in, matrices, shell, subset

from kaldi_ev.io.model_file import Mixtures, encode_model, load_model
from kaldi_ev.model.gmm import Gmm
from kaldi_ev.recipe.replacement import REPLACED, replace

QUICK = "--num-iters 4 --max-iter-inc 2 --fmllr-iters 2 --realign-iters 3 200 400"
FAST = "--nj 1 --beam 10 --first-beam 8"


@pytest.fixture
def replaced(recipe, tmp_path, monkeypatch):
    """Inside a small copy of the AN4 recipe. In data/few, the last two speakers have one utterance each."""
    for name in ("steps", "utils", "local", "path.sh", "mfcc"):
        (tmp_path / name).symlink_to((recipe / name).resolve())
    for name in ("data/lang", "exp/tri2", "exp/tri2_ali", "exp/tri3"):
        shutil.copytree(name, tmp_path / name, ignore=shutil.ignore_patterns("decode*", "ours"))
    subset(
        "data/train", tmp_path / "data/few", lambda utt, speaker: speaker < "ffz" or utt in ("mblb-cen3", "mblw-cen3")
    )
    subset("data/test", tmp_path / "data/test", lambda _, speaker: speaker < "fv")
    (tmp_path / "exp/tri3_ev").symlink_to(recipe / "exp/tri3_ev")
    monkeypatch.chdir(tmp_path)
    replace(Path())
    return tmp_path


def names(folder):
    return {path.name for path in Path(folder).iterdir()}


@pytest.mark.parametrize("script", REPLACED)
def test_every_option_of_kaldis_script_is_ours_too(replaced, script):
    head = Path(f"steps/.kaldi/{script}").read_text().split("parse_options")[0]
    theirs = {name: value.strip('";') for name, value in re.findall(r'^([a-z_]+)=("[^"]*"|\S*)', head, re.MULTILINE)}
    options = " ".join(f"--{name.replace('_', '-')} '{value}'" for name, value in theirs.items())
    done = shell(f"steps/{script} {options}", check=False)
    purpose, usage = done.stderr.splitlines()[:2]
    assert len(theirs) > 4 and "kaldi_ev" in done.stdout.splitlines()[0]
    assert purpose.endswith(".") and usage.startswith("Usage")
    for name, default in re.findall(r"^  --(\S+) .*  \[default: ([^]]*)\]$", done.stderr, re.MULTILINE):
        if theirs.get(name.replace("-", "_")) and name != "first-lattice-beam":  # theirs is of a pass that we lack
            assert default == theirs[name.replace("-", "_")], name


def test_training_normalises_short_speakers_and_leaves_what_kaldis_does(replaced):
    shell("steps/align_si.sh --nj 2 data/few data/lang exp/tri2 exp/ali")
    shell(f"steps/.kaldi/train_sat.sh {QUICK} data/few data/lang exp/ali exp/sat")
    theirs, model = contents("exp/sat"), Path("exp/sat/final.mdl").read_bytes()
    np.testing.assert_array_equal(matrices("exp/sat/trans.2")["mblw"], np.eye(40, 41))
    refused = shell(f"steps_ev/train_sat_ev.sh {QUICK} data/few data/lang exp/ali exp/sat", check=False)
    assert "holds another model" in refused.stderr and contents("exp/sat") == theirs
    shell(f"steps/train_sat.sh {QUICK} data/few data/lang exp/ali exp/sat")
    assert np.abs(matrices("exp/sat/trans.2")["mblw"] - np.eye(40, 41)).max() > 0.05
    assert {path.parts[0] for path in theirs} | {"final.ev"} <= names("exp/sat")
    assert (
        set(theirs.values()) <= set(contents("exp/sat").values())
        and Path("exp/sat/.backup/1/final.mdl").read_bytes() == model
    )
    shell(
        "kaldi-ev check exp/sat; steps/align_fmllr.sh --nj 2 --use-graphs true data/few data/lang exp/sat exp/sat_ali"
    )
    assert Path("exp/sat_ali/final.ev").samefile("exp/sat/final.ev")
    before = contents("exp/sat")
    assert "another model" in shell("kaldi-ev train data/few data/lang exp/ali exp/sat", check=False).stderr
    assert contents("exp/sat") == before
    backups, model = names("exp/sat/.backup"), Path("exp/sat/final.mdl").read_bytes()
    shell(f"steps/train_sat.sh --exit-stage 0 {QUICK} data/few data/lang exp/ali exp/sat")
    assert "1.mdl" in names("exp/sat") and "final.ev" not in names("exp/sat")
    shell("kaldi-ev check exp/sat_ali")
    shell(f"steps/train_sat.sh --stage 0 {QUICK} data/few data/lang exp/ali exp/sat")
    assert Path("exp/sat/final.mdl").read_bytes() == model and names("exp/sat/.backup") == backups


def test_lattices_from_a_model_with_no_space(replaced):
    arguments = "--nj 2 --generate-ali-from-lats true data/few data/lang exp/tri2 exp/lats"
    shell(f"steps/.kaldi/align_fmllr_lats.sh {arguments}_kaldi")
    assert "building one" in shell(f"steps/align_fmllr_lats.sh --max-speakers 4 {arguments}").stdout
    assert names("exp/lats") >= names("exp/lats_kaldi") and "final.ev" not in names("exp/tri2")
    assert keys_in("exp/lats", "lat") == keys_in("exp/lats", "ali") >= keys_in("exp/lats_kaldi", "lat")
    assert "reference-speakers 4" in shell("kaldi-ev info exp/lats").stdout
    depth = "gunzip -c exp/{}/lat.*.gz | lattice-depth-per-frame ark:- ark,t:- | cut -d' ' -f2-"
    ours, theirs = (
        np.mean(list(map(int, shell(depth.format(name)).stdout.split()))) for name in ("lats", "lats_kaldi")
    )
    assert ours == pytest.approx(theirs, rel=0.2) and ours > 1


def test_one_speaker_is_aligned_with_plain_fmllr_and_no_limit_on_skipping(replaced):
    subset("data/few", "data/one", lambda _, speaker: speaker == "fbbh")
    edit("data/one/text", lambda lines: lines[:8])
    assert "plain fMLLR" in shell("steps/align_fmllr.sh --nj 1 data/one data/lang exp/tri3 exp/ali").stderr
    assert len(keys_in("exp/ali", "ali")) == 8 and "analyze_alignments.log" in names("exp/ali/log")


@pytest.mark.parametrize("script", ["decode_fmllr.sh", "decode_fmllr_extra.sh"])
def test_decoding_with_no_space_says_so_once_and_does_fmllr(replaced, script):
    if "extra" in script:  # one that an earlier model has left behind
        shutil.copy(Path("exp/tri3_ev").resolve().parent / "tri1_ev/final.ev", "exp/tri3")
    done = shell(f"steps/{script} {FAST} exp/tri3/graph data/test exp/tri3/decode")
    assert (done.stdout + done.stderr).count("plain fMLLR") == 1 and "analyze_lattice_depth_stats.log" in names(
        "exp/tri3/decode/log"
    )
    shell(f"steps/.kaldi/decode_fmllr.sh {FAST} exp/tri3/graph data/test exp/tri3/kaldi")
    ours, theirs = (matrices(f"exp/tri3/{name}/trans.1")["fcaw"] for name in ("decode", "kaldi"))
    assert np.linalg.norm(ours - theirs) < 0.5 * np.linalg.norm(theirs - np.eye(40, 41))


@pytest.mark.parametrize("paired", [True, False])
def test_a_discriminatively_trained_model_uses_the_adapt_models_space(replaced, paired):
    shutil.copytree("exp/tri3", "exp/mmi", ignore=shutil.ignore_patterns("final.alimdl", "graph"))
    model = load_model("exp/tri3/final.mdl")
    gmm = model.gmm
    Path("exp/mmi/final.mdl").write_bytes(
        encode_model(model.transitions, Mixtures.of(Gmm(gmm.weights, gmm.means * 1.01, gmm.variances, gmm.sizes)))
    )
    if not paired:
        shell("gmm-mixup --mix-up=3300 exp/tri3/final.mdl exp/tri3/final.occs exp/mmi/final.mdl")
    models = "--alignment-model exp/tri3_ev/final.alimdl --adapt-model exp/tri3_ev/final.mdl"
    done = shell(f"steps/decode_fmllr.sh {FAST} {models} exp/tri3/graph data/test exp/mmi/decode")
    log = Path("exp/mmi/decode/log/decode.1.log").read_text()
    assert "--space=exp/tri3_ev/final.ev" in log and "WARNING:" not in done.stderr
    assert ("--final-model=exp/mmi/final.mdl" in log) == paired != ("rescoring" in done.stdout)
    assert (
        errors_in(Path("exp/mmi/decode/wer_14").read_text())
        <= errors_in(Path("exp/mmi/decode.si/wer_14").read_text()) + 1
    )
    shell("awk '{ print $1, $1 }' data/test/utt2spk >data/test/wav.scp")  # Kaldi's script wants one
    shell(
        "steps/nnet/make_fmllr_feats.sh --nj 1 --transform-dir exp/mmi/decode data/fmllr data/test exp/tri3 log feats"
    )
    shell("kaldi-ev feats exp/tri3 data/test ark:si.ark; copy-feats scp:data/fmllr/feats.scp ark:fmllr.ark")
    transform, feats = matrices("exp/mmi/decode/trans.1")["fjlp"], matrices("si.ark")["fjlp-cen8"]
    np.testing.assert_allclose(
        matrices("fmllr.ark")["fjlp-cen8"], feats @ transform[:, :-1].T + transform[:, -1], atol=1e-3
    )


def test_the_basis_steps_leave_both_a_space_and_kaldis_basis(replaced):
    shell("steps/align_si.sh --nj 1 data/few data/lang exp/tri2 exp/ali")
    shell("steps/get_fmllr_basis.sh data/few data/lang exp/ali")
    shell(f"steps/train_sat_basis.sh {QUICK} data/few data/lang exp/ali exp/sat")
    assert {"final.ev", "fmllr.basis"} <= names("exp/ali") & names("exp/sat")
    shell(f"steps/decode_basis_fmllr.sh {FAST} exp/tri2/graph data/test exp/ali/decode")
    assert "--space=exp/ali/final.ev" in Path("exp/ali/decode/log/decode.1.log").read_text()
