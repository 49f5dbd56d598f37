"""After --replace, the user's own script is the truth. These need KALDI_ROOT."""

import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, keys_in, matrices, names, shell

from kaldi_ev.recipe.replacement import replace

ALIGN = "steps/align_fmllr.sh --nj 1 data/test data/lang exp/tri3_ev exp/ali"
DECODE = "steps/decode_fmllr.sh --nj 1 --first-beam 8 exp/tri3/graph data/test exp/tri3_ev/edited"


def edited(script, old, new):
    """Change the recipe's script, and then run --replace."""
    text = Path("steps", script).read_text()
    assert old in text
    Path("steps", script).write_text(text.replace(old, new))
    replace(Path())


def test_an_edited_default_of_training_holds_and_so_do_edited_features(small_recipe):
    Path("steps/train_sat.sh").write_text(Path("steps/train_sat.sh").read_text().replace("num_iters=35", "num_iters=3"))
    edited("train_sat.sh", "apply-cmvn $cmvn_opts", "apply-cmvn --norm-means=false")
    shell("steps/align_si.sh --nj 1 data/few data/lang exp/tri2 exp/ali")
    shell("steps/train_sat.sh 200 400 data/few data/lang exp/ali exp/sat; kaldi-ev check exp/sat")
    assert Path("exp/sat/final.mdl").readlink() == Path("3.mdl")
    for log in ("fmllr.0.1", "fmllr.2.1", "ev_acc.1"):
        assert re.match("#.* kaldi-ev .*--norm-means=false", Path(f"exp/sat/log/{log}.log").read_text())


def test_an_edited_default_of_decoding_holds(small_recipe):
    edited("decode_fmllr.sh", "\nbeam=13.0", "\n# mine\nbeam=9.25")
    assert not shell(DECODE).stderr
    assert re.match("#.*kaldi-ev adapt.*--beam=9.25", Path("exp/tri3_ev/edited/log/decode.1.log").read_text())


def test_a_decoding_script_with_another_body_runs_as_it_is(small_recipe):
    edited("decode_fmllr.sh", "--determinize-lattice=false", "--determinize-lattice=false --min-active=30")
    assert shell(f"{DECODE}_body").stderr.count("was changed") == 1
    assert "--min-active=30" in Path("exp/tri3_ev/edited_body/log/decode.1.log").read_text()


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        ("gmm-est-fmllr-gpost ", "gmm-est-fmllr-gpost --fmllr-min-count=1e6 ", "--fmllr-min-count"),
        ("      gmm-post-to-gpost", "copy-post ark:- ark:- \\| gmm-post-to-gpost", "was changed"),
        ("$cmd JOB=1:$nj $dir/log/fmllr", "run.pl JOB=1:$nj $dir/log/fmllr", "runs no gmm-est-fmllr"),
        (". parse_options.sh || exit 1;", "nj=$2; shift 2", "does not read its options"),
    ],
)
def test_an_edit_that_we_cannot_honour_runs_as_it_is(small_recipe, old, new, reason):
    edited("align_fmllr.sh", old, new)
    (line,) = shell(ALIGN).stderr.splitlines()
    assert reason in line and "kaldi-ev" not in Path("exp/ali/log/fmllr.1.log").read_text()
    assert np.array_equal(matrices("exp/ali/trans.1")["fcaw"], np.eye(40, 41)) == ("count" in reason)


def test_added_lines_and_shell_options_hold_and_we_still_estimate(small_recipe):
    edited("align_fmllr.sh", "data=$1\n", 'data=$1; set -u; trap "touch $4/mine" EXIT\n')
    shell(f"export SHELLOPTS CDPATH=/ dir=x lang=y; {ALIGN}")
    assert {"mine", "final.ev"} <= names("exp/ali") and "kaldi-ev" in Path("exp/ali/log/fmllr.1.log").read_text()


def test_scoring_gets_the_recipes_locale_and_not_our_shell_options(replaced):
    Path("path.sh").unlink()
    Path("path.sh").write_text((ROOT / "egs/an4/s5/path.sh").read_text() + "export LC_ALL=C.UTF-8\n")
    Path("local").unlink()
    Path("local").mkdir()
    Path("local/score.sh").write_text('#!/usr/bin/env bash\nfalse; echo "$LC_ALL$unset" >"${!#}/scored"\n')
    Path("local/score.sh").chmod(0o755)
    shell(f"export SHELLOPTS; {DECODE}_locale")
    assert Path("exp/tri3_ev/edited_locale/scored").read_text() == "C.UTF-8\n"
    assert "kaldi-ev" in Path("exp/tri3_ev/edited_locale/log/decode.1.log").read_text()


def test_the_rest_of_a_real_steps_folder_works(replaced):
    assert Path("steps/nnet2/get_num_frames.sh").is_symlink()
    assert (
        shell("utils/data/get_utt2dur.sh data/test >&2; steps/nnet2/get_num_frames.sh data/test").stdout.strip() > "0"
    )


def test_a_zip_of_the_montreal_forced_aligner_is_taken_under_kaldis_name(replaced):
    shell(f"steps/align_fmllr.sh --nj 1 data/test data/lang {ROOT}/tests/data/mfa/sat.zip exp/ali 2>said", check=False)
    assert "different phones: it has 137 phones, and the model 35" in Path("said").read_text()


def test_a_recipe_that_an_earlier_release_replaced_works_and_is_undone(small_recipe):
    archive = subprocess.run(["git", "-C", ROOT, "archive", "aee0ffd", "kaldi_ev"], capture_output=True)
    if archive.returncode:
        pytest.skip("needs the project's git history")
    Path("old").mkdir()
    subprocess.run(["tar", "-x", "-C", "old"], input=archive.stdout, check=True)
    shell("cd old; python -m kaldi_ev install-steps --replace ..")
    assert Path(".steps_ev/ev/space.sh").exists()
    shell("steps/align_fmllr.sh --nj 1 data/few data/lang exp/tri2 exp/ali")
    shell(f"steps/train_sat.sh --num-iters 3 200 400 data/few data/lang exp/ali exp/sat; {DECODE}_old")
    assert "final.ev" in names("exp/sat") and len(keys_in("exp/tri3_ev/edited_old", "lat")) == 26
    shell("kaldi-ev install-steps --undo")
    assert not Path("steps").is_symlink() and not {".steps_ev", "steps_ev"} & names(".")
