"""A recipe's own calls of Kaldi's steps, after install-steps --replace. These need KALDI_ROOT."""

import importlib
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, contents, edit, errors_in, keys_in, matrices, names, shell, subset, was_ours

from kaldi_ev.kaldi.model_file import Mixtures, encode_model, load_model
from kaldi_ev.model.gmm import Gmm
from kaldi_ev.replace.kaldi_scripts import OWN, REPLACED

QUICK = "--num-iters 4 --max-iter-inc 2 --fmllr-iters 2 --realign-iters 3 200 400"
FAST = "--nj 1 --beam 10 --first-beam 8"


@pytest.mark.parametrize("script", REPLACED)
def test_every_option_of_kaldis_script_is_accepted_by_our_own_too(replaced, script):
    head = Path(f"steps/.kaldi/{script}").read_text().split("parse_options")[0]
    theirs = {name: value.strip('";') for name, value in re.findall(r'^([a-z_]+)=("[^"]*"|\S*)', head, re.MULTILINE)}
    own = REPLACED[script][1]
    step = getattr(importlib.import_module(f"kaldi_ev.steps.{OWN[own]}"), own.removesuffix(".sh"))
    ours = {param.name: param for param in step.params}
    assert len(theirs) > 4
    for name, default in theirs.items() if script != "train_quick.sh" else ():
        param = ours[name]
        if default and param.default is not None and name not in ("first_lattice_beam", "basis_fmllr_opts"):
            assert param.type(default) == param.default, name


def test_an_edited_default_of_training_holds_and_so_do_edited_features(replaced):
    script = Path("steps/.kaldi/train_sat.sh")
    text = script.read_text().replace("num_iters=35", "num_iters=3")
    script.write_text(text.replace("apply-cmvn $cmvn_opts", "apply-cmvn --norm-means=false"))
    shell("steps/align_si.sh --nj 1 data/few data/lang exp/tri2 exp/ali")
    shell("steps/train_sat.sh 200 400 data/few data/lang exp/ali exp/sat; kaldi-ev check exp/sat")
    assert Path("exp/sat/final.mdl").readlink() == Path("3.mdl")
    for log in (f"exp/sat/log/{name}.log" for name in ("fmllr.0.1", "fmllr.2.1", "ev_acc.1")):
        assert was_ours(log)
        assert "apply-cmvn --norm-means=false" in Path(log).read_text()


def test_the_rest_of_a_real_steps_folder_works(replaced):
    assert Path("steps/nnet2/get_num_frames.sh").is_symlink()
    assert int(shell("utils/data/get_utt2dur.sh data/test >&2; steps/nnet2/get_num_frames.sh data/test").stdout) > 0


def test_a_zip_of_the_montreal_forced_aligner_is_taken_under_kaldis_name(replaced):
    done = shell(f"steps/align_fmllr.sh --nj 1 data/test data/lang {ROOT}/tests/data/mfa/sat.zip exp/ali", check=False)
    assert "different phones: it has 137 phones, and the model 35" in done.stderr


def test_training_normalises_short_speakers_and_leaves_what_kaldis_does(replaced):
    shell("steps/align_si.sh --nj 2 data/few data/lang exp/tri2 exp/ali")
    shell(f"steps/.kaldi/train_sat.sh {QUICK} data/few data/lang exp/ali exp/sat")
    theirs, model = contents("exp/sat"), Path("exp/sat/final.mdl").read_bytes()
    np.testing.assert_array_equal(matrices("exp/sat/trans.2")["mblw"], np.eye(40, 41))
    refused = shell(f"steps_ev/train_sat_ev.sh {QUICK} data/few data/lang exp/ali exp/sat", check=False)
    assert "holds another model" in refused.stderr and contents("exp/sat") == theirs
    shell(f"steps/train_sat.sh {QUICK} data/few data/lang exp/ali exp/sat")
    assert np.abs(matrices("exp/sat/trans.2")["mblw"] - np.eye(40, 41)).max() > 0.05
    assert "fmllr-impr" in shell("steps/info/gmm_dir_info.pl exp/sat").stdout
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
    assert "1.mdl" in names("exp/sat")
    shell(f"steps/train_sat.sh --stage 0 {QUICK} data/few data/lang exp/ali exp/sat; kaldi-ev check exp/sat")
    assert Path("exp/sat/final.mdl").read_bytes() == model and names("exp/sat/.backup") == backups

    said = shell(f"steps_ev/train_sat_ev.sh {QUICK} data/few data/lang exp/ali exp/own; kaldi-ev check exp/own").stdout
    assert Path("exp/own/final.mdl").read_bytes() == model and re.search("^exp/own: .*fmllr-impr", said, re.MULTILINE)

    shell(
        "steps/train_quick.sh --num-iters 2 200 400 data/few data/lang exp/sat_ali exp/quick; kaldi-ev check exp/quick"
    )
    shell("steps/train_quick.sh --num-iters 2 200 400 data/few data/lang exp/ali exp/not_sat")
    assert "final.ev" not in names("exp/not_sat")


def test_lattices_from_a_model_with_no_space(replaced):
    arguments = "--nj 2 --generate-ali-from-lats true data/few data/lang exp/tri2 exp/lats"
    shell(f"steps/.kaldi/align_fmllr_lats.sh {arguments}_kaldi")
    assert "building one" in shell(f"steps/align_fmllr_lats.sh --max-speakers 4 {arguments}").stderr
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


@pytest.mark.parametrize("script", ["decode_fmllr.sh", "decode_fmllr_extra.sh", "decode_basis_fmllr.sh"])
def test_with_no_space_kaldis_own_decode_runs_and_one_line_says_so(replaced, script):
    if "extra" in script:  # one that an earlier model has left behind
        shutil.copy(Path("exp/tri3_ev").resolve().parent / "tri1_ev/final.ev", "exp/tri3")
    if "basis" in script:
        shell("steps/align_si.sh --nj 1 data/test data/lang exp/tri3 exp/ali; cp exp/ali/{ali.1.gz,num_jobs} exp/tri3")
        shell("steps/.kaldi/get_fmllr_basis.sh data/test data/lang exp/tri3")
    done = shell(f"steps/{script} {FAST} exp/tri3/graph data/test exp/tri3/decode")
    assert (done.stdout + done.stderr).count("train_ev.sh makes one") == 1
    shell(f"steps/.kaldi/{script} {FAST} exp/tri3/graph data/test exp/tri3/kaldi")
    assert names("exp/tri3/decode") - {".kaldi-ev"} == names("exp/tri3/kaldi")
    assert Path("exp/tri3/decode/lat.1.gz").read_bytes() == Path("exp/tri3/kaldi/lat.1.gz").read_bytes()


def test_our_own_options_are_taken_from_the_command_line_and_the_config_but_not_the_environment(replaced):
    Path("conf").write_text("first_beam=7; variance_blend=0.25\n")
    Path("for_programs").write_text("--lattice-beam=3.5\r\n--silence-weight=0.5\r\n")
    options = "--nj 1 --config conf --config for_programs --beam=9 --discount 0.5"
    shell(f"method=si fast=true steps/decode_fmllr.sh {options} exp/tri3/graph data/test exp/tri3_ev/options")
    log = Path("exp/tri3_ev/options/log/decode.1.log").read_text()
    for wanted in ("method='auto'", "variance_blend=0.25", "discount=0.5", "silence_weight=0.5", "beam=9 ", "beam=3.5"):
        assert wanted in log
    done = shell("steps/align_fmllr.sh --nj 1 --method evv data/test data/lang exp/tri3_ev exp/ali", check=False)
    assert done.returncode and "the choices are" in done.stderr and not Path("exp/ali").exists()
    done = shell("steps/align_fmllr.sh --nj 1 --method=ev --use-graphs true data/test data/lang exp/tri3_ev exp/ali")
    assert (
        "method='ev'" in Path("exp/ali/log/fmllr.1.log").read_text() and "--use-graphs true is ignored" in done.stderr
    )


def test_aligning_gives_what_our_own_script_gives(replaced):
    for script, out in (("steps/align_fmllr.sh", "theirs"), ("steps_ev/align_ev.sh", "ours")):
        shell(f"{script} --nj 1 data/test data/lang exp/tri3_ev exp/{out}")
    theirs, ours = (matrices(f"exp/{name}/trans.1")["fcaw"] for name in ("theirs", "ours"))
    np.testing.assert_allclose(theirs, ours, atol=0.01)
    edit("data/test/text", lambda lines: lines[:-10])
    done = shell("steps/align_fmllr.sh --nj 2 --max-skipped 0.1 data/test data/lang exp/tri3_ev exp/ali", check=False)
    assert done.returncode and "--max-skipped" in done.stderr


def test_online_decoding_is_prepared_from_a_system_that_we_trained(replaced):
    shell("steps/align_si.sh --nj 1 data/few data/lang exp/tri2 exp/ali")
    shell(f"steps/train_sat.sh {QUICK} data/few data/lang exp/ali exp/sat")
    shell("mkdir conf; touch conf/{mfcc,online_cmvn}.conf")
    shell("steps/online/prepare_online_decoding.sh data/few data/lang exp/sat exp/online")
    assert {"fmllr.basis", "final.oalimdl"} <= names("exp/online")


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
    assert "with exp/tri3_ev/final.ev" in log and "WARNING (steps" not in done.stderr
    assert ("for exp/mmi/final.mdl" in log) == paired != ("rescoring with" in done.stdout)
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
    shell("steps/align_si.sh --nj 1 data/few data/lang exp/tri2 exp/own")
    shell("steps_ev/get_basis_ev.sh --per-utt true --max-speakers 3 data/few data/lang exp/own")
    assert "reference-speakers 3" in shell("kaldi-ev info exp/own").stdout and "fmllr.basis" in names("exp/own")
    shell(f"steps/train_sat_basis.sh {QUICK} data/few data/lang exp/ali exp/sat")
    assert {"final.ev", "fmllr.basis"} <= names("exp/ali") & names("exp/sat")
    shell(f"steps/decode_basis_fmllr.sh {FAST} exp/tri2/graph data/test exp/ali/decode")
    assert "with exp/ali/final.ev" in Path("exp/ali/decode/log/decode.1.log").read_text()
