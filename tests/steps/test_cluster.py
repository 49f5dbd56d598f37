"""Every script gives the same bytes through a cluster's job runner as through run.pl.

These need KALDI_ROOT, and KALDI_EV_CLUSTER set to the runner, such as slurm.pl. The jobs must see pytest's folders.
"""

import os
import re
from pathlib import Path

import pytest
from helpers import ENVIRONMENT, ROOT, contents, shell

from kaldi_ev.replace.kaldi_scripts import OWN, REPLACED

TRAIN = "--num-iters 2 --fmllr-iters 1 150 200 data/few data/lang exp/ali {out}"
DECODE = "--nj 2 --first-beam 8 --beam 10 exp/tri3/graph data/test {out}/decode"
ALIGN = "--nj 2 data/few data/lang exp/tri3 {out}"
# Each script's arguments, and the directory whose files {out} starts with.
CALLS = {
    "steps/align_fmllr.sh": (ALIGN, None),
    "steps/align_fmllr_lats.sh": (ALIGN, None),
    "steps/train_sat.sh": (TRAIN, None),
    "steps/train_sat_basis.sh": (TRAIN, None),
    "steps/train_quick.sh": (TRAIN.replace("--fmllr-iters 1", ""), None),
    "steps/get_fmllr_basis.sh": ("data/few data/lang {out}", "exp/plain_ali"),
    "steps/decode_fmllr.sh": (DECODE, "exp/tri3_ev"),
    "steps/decode_fmllr_extra.sh": (DECODE.replace("--first-beam 8 ", ""), "exp/tri3_ev"),
    "steps/decode_basis_fmllr.sh": (DECODE, "exp/tri3_ev"),
    "steps_ev/align_ev.sh": (ALIGN, None),
    "steps_ev/align_ev_lats.sh": (ALIGN, None),
    "steps_ev/train_sat_ev.sh": (TRAIN, None),
    "steps_ev/train_ev.sh": ("data/few data/lang exp/ali {out}", None),
    "steps_ev/get_basis_ev.sh": ("data/few data/lang {out}", "exp/plain_ali"),
    "steps_ev/decode_ev.sh": (DECODE, "exp/tri3_ev"),
    "steps_ev/make_nnet_input.sh": ("--nj 2 data/test exp/tri3_ev {out}", None),
    "steps_ev/prepare_mfa.sh": (f"--nj 2 {ROOT}/tests/data/mfa/sat.zip words data/test {{out}}", None),
}
RESULT = re.compile(
    r"(^|/)(final\.(ev|mdl|alimdl)|\d+\.mdl|fmllr\.basis|trans\.\d|(ali|lat)\.\d\.gz|wer_14|(raw_|feats|ivec).*ark)$"
)


@pytest.fixture
def runner(monkeypatch):
    # Only run.pl's jobs would inherit these, and another BLAS kernel rounds differently, in Kaldi's programs too.
    for name in [name for name in ENVIRONMENT if name.startswith("OPENBLAS_")]:
        monkeypatch.delitem(ENVIRONMENT, name)
    return os.environ.get("KALDI_EV_CLUSTER") or pytest.skip("needs a cluster: set KALDI_EV_CLUSTER to its runner")


def test_no_script_is_left_out():
    assert set(CALLS) == {f"steps_ev/{name}" for name in OWN} | {f"steps/{name}" for name in REPLACED}


def prepare(script):
    """Make the inputs that the small recipe lacks."""
    arguments, start = CALLS[script]
    if "exp/ali" in arguments:
        shell("steps/.kaldi/align_fmllr.sh --nj 2 data/few data/lang exp/tri2 exp/ali")
    if start == "exp/plain_ali":
        shell("steps/align_si.sh --nj 2 data/few data/lang exp/tri2 exp/plain_ali")
    if script == "steps/train_sat_basis.sh":
        shell("srcdir=exp/ali steps/.kaldi/get_fmllr_basis.sh data/few data/lang exp/ali")
    if "mfa" in script:
        corpus = os.environ.get("KALDI_EV_AN4") or pytest.skip("needs AN4's audio: set KALDI_EV_AN4")
        keys = [key.split("-") for key in Path("data/test/utt2spk").read_text().split()[::2]]
        wavs = (f"{who}-{what} {corpus}/wav/an4test_clstk/{who}/{what}-{who}-b.wav\n" for who, what in keys)
        Path("data/test/wav.scp").write_text("".join(wavs))
        Path("words").write_text("yes Y EH S\n")


@pytest.mark.parametrize("script", CALLS)
def test_a_cluster_gives_what_run_pl_gives(runner, replaced, script):
    prepare(script)
    (arguments, start), results = CALLS[script], []
    for cmd, out in (("run.pl", "exp/local"), (runner, "exp/cluster")):
        if start:
            shell(f"mkdir {out}; find {start}/ -maxdepth 1 ! -type d -exec cp -L -t {out} {{}} +")
        done = shell(f"{script} --cmd '{cmd}' {arguments.format(out=out)}")
        assert "Kaldi's own" not in done.stderr and "no new" not in done.stderr
        results.append({str(path): found for path, found in contents(out).items() if RESULT.search(str(path))})
    local, cluster = results
    assert any(log.read_bytes().startswith(b"# Running on") for log in Path("exp/cluster").rglob("*.log"))
    assert "final.ev" in local or "mfa" in script or "nnet" in script
    assert local and local.keys() == cluster.keys()
    assert not [name for name in local if local[name] != cluster[name]]
