"""After --replace, the user's own script is the truth. These run on Kaldi's scripts, or else on our small ones."""

import contextlib
import os
import shutil
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from helpers import ENVIRONMENT, errors_in, keys_in, matrices, names, shell, subset, was_ours

from kaldi_ev.replace.replacement import replace

ALIGN = "steps/align_fmllr.sh --nj 1 data/two data/lang exp/ev exp/ali"
DECODE = "steps/decode_fmllr.sh --nj 1 --first-beam 8 exp/ev/graph data/two exp/ev/decode"
SCORING = 'local/score.sh $scoring_opts --cmd "$cmd" $data $graphdir $dir'


@pytest.fixture(autouse=True)
def small(any_small_recipe):
    """With exp/ev, a SAT system with its space and graph, and data/two, a few utterances of two speakers."""
    shutil.copytree(
        "exp/tri3_ev", "exp/ev", ignore=lambda folder, inside: [n for n in inside if Path(folder, n).is_dir()]
    )
    Path("exp/ev/graph").symlink_to("../tri3/graph")
    subset("data/test", "data/two", lambda utt, _: utt[-4:] in ("cen1", "cen2", "cen3"))


def edit(script, old, new):
    text = Path("steps", script).read_text()
    assert old in text
    Path("steps", script).write_text(text.replace(old, new))


def edited(script, old, new):
    """Change the recipe's script, and then run --replace."""
    edit(script, old, new)
    assert script in replace(Path())


def assert_decoded_with_eigenvoices(done, folder="exp/ev/decode"):
    assert "WARNING" not in done.stderr
    for log in (f"{folder}.si/log/decode.1.log", f"{folder}/log/decode.1.log", f"{folder}/log/reestimate.1.log"):
        assert "with exp/ev/final.ev" in Path(log).read_text()
    assert len(keys_in(folder, "lat")) == 6


def test_a_replaced_decode_gives_what_our_own_script_gives():
    replace(Path())
    assert_decoded_with_eigenvoices(shell(DECODE))
    shell(DECODE.replace("steps/decode_fmllr.sh", "steps_ev/decode_ev.sh") + "_own")
    theirs, ours = (matrices(f"exp/ev/{name}/trans.1") for name in ("decode", "decode_own"))
    np.testing.assert_allclose(theirs["fcaw"], ours["fcaw"], atol=0.01)
    assert errors_in(Path("exp/ev/decode/wer_14").read_text()) == errors_in(
        Path("exp/ev/decode_own/wer_14").read_text()
    )


def test_the_users_own_scoring_line_runs():
    edited("decode_fmllr.sh", SCORING, 'ls $dir/lat.1.gz >"$dir/scored"')
    assert_decoded_with_eigenvoices(shell(DECODE))
    assert Path("exp/ev/decode/scored").read_text() == "exp/ev/decode/lat.1.gz\n"
    assert "wer_14" not in names("exp/ev/decode")


def test_a_config_for_the_first_pass_holds():
    Path("first.config").write_text("lattice_beam=2.25\n")
    edited("decode_fmllr.sh", "steps/decode.sh --", "steps/decode.sh --config first.config --")
    assert_decoded_with_eigenvoices(shell(DECODE))
    assert "--lattice-beam=2.25 " in Path("exp/ev/decode.si/log/decode.1.log").read_text()


def test_the_models_folder_may_come_from_the_graphs():
    edit("decode.sh", "srcdir=`dirname $", "srcdir=$(dirname $graphdir); : `dirname $")
    edited("decode_fmllr.sh", "srcdir=`dirname $dir`", "srcdir=$(dirname $graphdir)")
    assert_decoded_with_eigenvoices(shell(DECODE.replace("exp/ev/decode", "results/decode")), "results/decode")


def test_the_users_own_features_are_adapted_to():
    replace(Path())
    shell(f"{DECODE}_plain")
    shell("kaldi-ev install-steps --undo")
    shift = np.r_[2.0, np.zeros(39)]
    Path("shift.mat").write_text("[ " + "\n".join(" ".join(map(str, row)) for row in np.c_[np.eye(40), shift]) + " ]\n")
    edited(
        "decode_fmllr.sh",
        'final.mat ark:- ark:- |"',
        'final.mat ark:- ark:- | transform-feats shift.mat ark:- ark:- |"',
    )
    assert_decoded_with_eigenvoices(shell(DECODE))
    plain, shifted = (matrices(f"exp/ev/{name}/trans.1")["fcaw"] for name in ("decode_plain", "decode"))
    assert shifted[0, -1] < plain[0, -1] - 0.5  # the transform takes the shift back


def test_edited_defaults_and_flags_of_the_search_hold_and_needless_ones_do_no_harm():
    edit("decode_fmllr.sh", "\nbeam=13.0", "\n# mine\nbeam=9.25")
    edit("decode_fmllr.sh", "gmm-est-fmllr-gpost ", "gmm-est-fmllr-gpost --fmllr-min-count=1e6 ")
    edited("decode_fmllr.sh", "--determinize-lattice=false", "--determinize-lattice=false --min-active=30")
    assert_decoded_with_eigenvoices(shell(DECODE))
    lines = Path("exp/ev/decode/log/decode.1.log").read_text().splitlines()
    (decoder,) = (line for line in lines if line.startswith("latgen-faster"))
    assert "--beam=9.25 " in decoder
    assert "--min-active=30 " in decoder


def test_a_script_that_we_cannot_take_over_is_named_with_its_line(cli):
    edit("decode_fmllr.sh", "  gmm-post-to-gpost", "  copy-post ark:- ark:- \\| gmm-post-to-gpost")
    lines = Path("steps/decode_fmllr.sh").read_text().splitlines()
    number = next(number for number, line in enumerate(lines, 1) if "fmllr_pass1" in line)
    warning, summary = cli.ok("install-steps", "--replace").err.splitlines()
    assert warning.startswith("WARNING")
    assert f"decode_fmllr.sh, line {number}: the job runs copy-post" in warning
    assert "decode_fmllr.sh" not in summary
    (said,) = (line for line in shell(DECODE).stderr.splitlines() if line.startswith("WARNING (steps/"))
    assert f"line {number}" in said
    assert not was_ours("exp/ev/decode/log/decode.1.log")


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        (
            '\nfeats="$sifeats transform-feats',
            '\nls $dir/*trans.1 || exit\nfeats="$sifeats transform-feats',
            "needs the files",
        ),
        ('trans.JOB ark:- ark:- |"', 'trans.JOB ark:- ark:- | copy-feats ark:- ark:- |"', "do not end with"),
    ],
)
def test_we_finish_wherever_the_users_script_does(old, new, reason):
    edited("decode_fmllr.sh", old, new)
    with_our_option = shell(DECODE.replace("--nj", "--fast true --nj"), check=False)
    assert with_our_option.returncode
    assert reason in with_our_option.stderr
    (said,) = (line for line in shell(DECODE).stderr.splitlines() if line.startswith("WARNING (steps/"))
    assert reason in said
    assert len(keys_in("exp/ev/decode", "lat")) == 6
    assert not was_ours("exp/ev/decode/log/decode.1.log")


def test_a_config_that_the_users_script_gets_past_and_its_tracing_do_no_harm():
    Path("conf").write_text("no_such_command\nbeam=9.25\n")
    edited("decode_fmllr.sh", "graphdir=$1", "set -x; graphdir=$1")
    said = shell(f"SECRET=hidden {DECODE.replace('--nj', '--config conf --nj')}").stderr
    assert "no_such_command: command not found; so no option of ours" in said
    assert "hidden" not in said
    assert was_ours("exp/ev/decode/log/decode.1.log")
    assert "--beam=9.25 " in Path("exp/ev/decode/log/decode.1.log").read_text()


def test_one_pass_needs_no_first_pass_of_the_script():
    replace(Path())
    shell(DECODE.replace("--nj", "--one-pass true --nj"))
    assert len(keys_in("exp/ev/decode", "lat")) == 6
    assert "decode.si" not in names("exp/ev")


@contextlib.contextmanager
def running(command, until):
    """A script in a session of its own, at the moment when a process's command line has the words `until`."""
    line = f". ./path.sh; exec {command}"
    with subprocess.Popen(["bash", "-c", line], env=ENVIRONMENT, start_new_session=True) as process:
        try:
            family = []
            while process.poll() is None and not any(until in " ".join(each.info["cmdline"] or []) for each in family):
                time.sleep(0.02)
                family = [each for each in psutil.process_iter(["cmdline"]) if session_of(each) == process.pid]
            assert process.poll() is None
            yield process, family
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def session_of(process):
    with contextlib.suppress(OSError):
        return os.getsid(process.pid)


def is_alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE


def stalling(program):
    """Put a `program` that hangs before Kaldi's, and return the file."""
    Path("stall").mkdir()
    (path := Path("stall", program)).write_text("#!/usr/bin/env bash\nsleep 600\n")
    path.chmod(0o755)
    text = Path("path.sh").read_text()
    Path("path.sh").unlink()
    Path("path.sh").write_text(f"{text}PATH=$PWD/stall:$PATH\n")
    return path


@pytest.mark.parametrize("script", ["steps/decode_fmllr.sh", "steps_ev/decode_ev.sh"])
def test_term_stops_a_decode_with_its_jobs(script):
    replace(Path())
    command, stall = DECODE.replace("steps/decode_fmllr.sh", script), stalling("latgen-faster-mapped")
    with running(command, until="sleep 600") as (process, family):
        assert "another run is writing" in shell(command, check=False).stderr
        process.terminate()
        assert process.wait(30) == 130
        deadline = time.monotonic() + 30
        while any(map(is_alive, family)) and time.monotonic() < deadline:
            time.sleep(0.05)
        assert not any(map(is_alive, family))
    stall.unlink()
    assert_decoded_with_eigenvoices(shell(command))


def test_a_kill_while_final_ev_is_built_leaves_no_work_folder_after_a_rerun():
    replace(Path())
    Path("exp/ev/final.ev").unlink()
    with running(ALIGN, until="ev_fit.log"):
        assert list(Path("exp/ali").glob(".kaldi-ev-work/space*"))
    shell(ALIGN)
    assert "final.ev" in names("exp/ali")
    assert not list(Path("exp/ali").glob(".kaldi-ev-*"))


def test_a_decode_with_one_job_starts_kaldi_ev_four_times():
    replace(Path())
    real = shell("command -v kaldi-ev").stdout.strip()
    stalling("kaldi-ev").write_text(f'#!/usr/bin/env bash\necho >>starts\nexec {real} "$@"\n')
    for script in ("steps/decode_fmllr.sh", "steps_ev/decode_ev.sh"):
        shell(f"rm -f starts; {DECODE.replace('steps/decode_fmllr.sh', script)}")
        assert Path("starts").read_text() == "\n" * 4


def test_sat_training_gets_our_transforms_and_a_space():
    shell("steps/align_fmllr.sh --nj 2 data/few data/lang exp/tri3 exp/ali")
    replace(Path())
    quick = "--num-iters 3 --fmllr-iters 1" if "num_iters" in Path("steps/.kaldi/train_sat.sh").read_text() else ""
    for script, out in (("steps/train_sat.sh", "exp/sat"), ("steps_ev/train_sat_ev.sh", "exp/own")):
        shell(f"{script} {quick} 200 400 data/few data/lang exp/ali {out}; kaldi-ev check --method=ev {out}")
    assert np.array_equal(matrices("exp/ali/trans.2")["mblw"], np.eye(40, 41))
    assert np.abs(matrices("exp/sat/trans.2")["mblw"] - np.eye(40, 41)).max() > 0.05
    assert Path("exp/own/final.alimdl").read_bytes() == Path("exp/sat/final.alimdl").read_bytes()


def test_a_needless_option_of_the_estimator_is_no_reason_to_give_way():
    edited("align_fmllr.sh", "gmm-est-fmllr-gpost ", "gmm-est-fmllr-gpost --fmllr-min-count=1e6 ")
    assert "WARNING (steps" not in shell(ALIGN).stderr
    assert np.abs(matrices("exp/ali/trans.1")["fcaw"] - np.eye(40, 41)).max() > 0.05


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        ("      gmm-post-to-gpost", "copy-post ark:- ark:- \\| gmm-post-to-gpost", "runs copy-post"),
        ("$cmd JOB=1:$nj $dir/log/fmllr", "run.pl JOB=1:$nj $dir/log/fmllr", "runs no gmm-est-fmllr"),
        (". parse_options.sh || exit 1;", "nj=$2; shift 2", "does not read its options"),
        ("--spk2utt=ark:$sdata/JOB/spk2utt", "--spk2utt=ark:$sdata/./JOB/spk2utt", "speakers of its own"),
    ],
)
def test_an_edit_of_aligning_that_we_cannot_honour_runs_as_it_is(old, new, reason):
    edit("align_fmllr.sh", old, new)
    replace(Path())
    (line,) = shell(ALIGN).stderr.splitlines()
    assert reason in line
    assert not was_ours("exp/ali/log/fmllr.1.log")


def test_added_lines_and_shell_options_hold_and_we_still_estimate():
    edited("align_fmllr.sh", "data=$1\n", 'data=$1; set -u; trap "touch $4/mine" EXIT; exec 3>&- 4>&- 5>&-\n')
    shell(f"export SHELLOPTS CDPATH=/ dir=x lang=y; {ALIGN}")
    assert {"mine", "final.ev"} <= names("exp/ali")
    assert was_ours("exp/ali/log/fmllr.1.log")


@pytest.mark.parametrize("script", ["steps/decode_fmllr.sh", "steps_ev/decode_ev.sh"])
def test_scoring_gets_the_recipes_locale_and_not_our_shell_options(script):
    replace(Path())
    text = Path("path.sh").read_text()
    Path("path.sh").unlink()
    Path("path.sh").write_text(f"{text}export LC_ALL=C.UTF-8\n")
    Path("local").unlink()
    Path("local").mkdir()
    Path("local/score.sh").write_text('#!/usr/bin/env bash\nfalse; echo "$LC_ALL$unset" >"${!#}/scored"\n')
    Path("local/score.sh").chmod(0o755)
    assert_decoded_with_eigenvoices(shell(f"export SHELLOPTS; {DECODE.replace('steps/decode_fmllr.sh', script)}"))
    assert Path("exp/ev/decode/scored").read_text() == "C.UTF-8\n"
