"""Cases in which a script could give a wrong result, and say nothing. These need KALDI_ROOT."""

import gzip
import os
import re
import shutil
from pathlib import Path

import pytest
from helpers import errors_in, names, shell, subset, was_ours

from kaldi_ev.files.text import read_lists
from kaldi_ev.replace.replacement import install, replace

QUICK = "--num-iters 4 --max-iter-inc 2 --fmllr-iters 2 --realign-iters 3 200 600"
DECODE = "--nj 1 --skip-scoring true --beam 11 --first-beam 8"


def fewest_errors(folder, data, graph):
    def errors(weight):
        paths = f"gunzip -c {folder}/lat.*.gz | lattice-best-path --lm-scale={weight} ark:- ark,t:-"
        words = f"utils/int2sym.pl -f 2- {graph}/words.txt"
        return errors_in(shell(f"{paths} | {words} | compute-wer --text ark:{data}/text ark:-").stdout)

    return min(map(errors, (15, 20, 25, 30)))


@pytest.mark.parametrize(
    ("edit", "options"),
    [("--norm-means=false", "--norm-means=false --norm-vars=false"), ("--norm-vars=true", "--norm-vars=true")],
)
def test_a_recipe_whose_scripts_have_other_cmvn(small_recipe, edit, options):
    for script in ("train_lda_mllt.sh", "train_sat.sh", "decode.sh", "decode_fmllr.sh"):
        path = Path("steps", script)
        path.write_text(path.read_text().replace("apply-cmvn $cmvn_opts", f"apply-cmvn {edit}"))
    replace(Path())
    shell("steps/align_si.sh --nj 1 data/few data/lang exp/tri2 exp/ali")
    shell("steps/train_lda_mllt.sh --num-iters 3 --mllt-iters 1 200 600 data/few data/lang exp/ali exp/lda")
    shell(f"steps/train_sat.sh {QUICK} data/few data/lang exp/lda exp/sat; utils/mkgraph.sh data/lang exp/sat graph")
    decode = f"{DECODE} graph data/test exp/sat/decode"
    shell(f"steps/.kaldi/decode_fmllr.sh {decode}_kaldi")
    assert "WARNING (steps" not in shell(f"steps/decode_fmllr.sh {decode}_replaced").stderr
    for command in (
        f"steps_ev/decode_ev.sh {decode}",
        "steps_ev/align_ev.sh --nj 1 data/test data/lang exp/sat exp/sat/decode",
        "steps_ev/make_nnet_input.sh --nj 1 data/test exp/sat exp/sat/decode",
        "steps_ev/train_ev.sh data/few data/lang exp/lda exp/lda_ev",  # from the model alone
    ):
        refused = shell(command, check=False)
        assert refused.returncode
        assert re.search(f"{options}: write that into exp/(sat|lda)/cmvn_opts", refused.stderr)
    assert "decode" not in names("exp/sat")

    Path("exp/sat/cmvn_opts").write_text(options)
    shell(f"steps_ev/decode_ev.sh {decode}")
    ours, kaldis = (fewest_errors(f"exp/sat/{name}", "data/test", "graph") for name in ("decode", "decode_kaldi"))
    assert ours <= kaldis
    assert fewest_errors("exp/sat/decode_replaced", "data/test", "graph") == ours


def test_a_model_with_no_final_ev_beats_kaldis_fmllr(replaced, shared):
    source = shared / "speechocean762"
    speakers = list(read_lists(source / "data/dev/spk2utt"))[::7]
    data = subset(source / "data/dev", "data/six", lambda _, speaker: speaker in speakers)
    for name in ("feats.scp", "cmvn.scp"):
        (data / name).write_text((data / name).read_text().replace(" mfcc/", f" {source}/mfcc/"))
    Path("exp/other").mkdir()
    for path in (source / "exp/tri3").iterdir():
        Path("exp/other", path.name).symlink_to(path)
    decode = f"--nj 1 --skip-scoring true --config {source}/conf/decode.config exp/other/graph {data} exp/other"
    assert "adapts without eigenvoices" in shell(f"steps_ev/decode_ev.sh {decode}/ours").stderr
    assert "Kaldi's own script runs" in shell(f"steps/decode_fmllr.sh {decode}/kaldi").stderr
    ours, kaldis = (fewest_errors(f"exp/other/{name}", data, "exp/other/graph") for name in ("ours", "kaldi"))
    assert ours < 0.95 * kaldis


def test_the_update_type_none_means_no_adaptation(replaced):
    shutil.copytree("exp/tri3_ev", "exp/ev", ignore=shutil.ignore_patterns("decode*", "edited*", "log"))

    def lattices(script, name):
        shell(f"{script} {DECODE} exp/tri3/graph data/test exp/ev/{name}")
        return gzip.decompress(Path(f"exp/ev/{name}/lat.1.gz").read_bytes())

    none = "--fmllr-update-type none"
    assert lattices(f"steps/decode_fmllr.sh {none}", "a") == lattices(f"steps/.kaldi/decode_fmllr.sh {none}", "b")
    assert lattices(f"steps_ev/decode_ev.sh {none}", "c") == lattices("steps_ev/decode_ev.sh --method si", "d")


def test_a_replaced_recipe_under_the_bash_of_macos(replaced):
    old_bash = os.environ.get("KALDI_EV_OLD_BASH") or pytest.skip("needs bash 3.2: set KALDI_EV_OLD_BASH")
    setting = f"PATH={Path(old_bash).parent}:$PATH"
    install(Path())
    said = shell(
        f"export {setting}; set -e; steps/align_si.sh --nj 2 data/few data/lang exp/tri2 exp/ali;"
        f"steps/train_sat.sh {QUICK} data/few data/lang exp/ali exp/sat;"
        "steps/align_fmllr.sh --nj 1 --find-speakers true data/test data/lang exp/sat exp/sat_ali;"
        "utils/mkgraph.sh data/lang exp/sat graph;"
        f"steps/decode_fmllr.sh {DECODE} --find-speakers true graph data/test exp/sat/decode;"
        f"steps_ev/train_sat_ev.sh {QUICK} data/few data/lang exp/ali exp/ours;"
        "steps_ev/train_ev.sh data/few data/lang exp/ours exp/ours_ev;"
        "steps_ev/align_ev.sh --nj 1 data/test data/lang exp/ours exp/ours_ali;"
        "steps_ev/make_nnet_input.sh --nj 1 data/test exp/ours data/input"
    ).stderr
    assert "Kaldi's own" not in said
    for folder in ("sat", "sat_ali", "ours", "ours_ev", "ours_ali"):
        assert "final.ev" in names(f"exp/{folder}")
    assert was_ours("exp/sat/decode/log/decode.1.log")


def test_online_decoding_is_prepared_from_the_directory_that_the_manual_names(small_recipe, recipe):
    data = subset(recipe / "data/train", "data/train", lambda *_: True)
    shutil.copytree(recipe / "exp/tri3_ali", "exp/tri3_ali")
    Path("conf").mkdir()
    for name in ("mfcc.conf", "online_cmvn.conf", "online_decoding.conf"):
        Path("conf", name).touch()
    install(Path())
    shell(f"steps_ev/train_ev.sh {data} data/lang exp/tri3_ali exp/mine")
    shell(f"steps/online/prepare_online_decoding.sh {data} data/lang exp/tri3_ali exp/online")
    assert Path("exp/online/final.mdl").read_bytes() == Path("exp/mine/final.mdl").read_bytes()


def test_a_missing_file_blames_the_order_of_the_arguments_only_if_that_is_wrong(replaced):
    Path("data/test/feats.scp").unlink()
    said = shell("steps_ev/decode_ev.sh exp/tri3/graph data/test exp/tri3_ev/x", check=False).stderr
    assert said.endswith("data/test/feats.scp does not exist\n")
