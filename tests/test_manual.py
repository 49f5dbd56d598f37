"""The manual's figures are those of the stored hypotheses."""

import shutil

from helpers import ROOT, shell


def test_the_tables_agree_with_the_stored_hypotheses():
    shell(f"python {ROOT}/tools/report.py --check")


def test_one_more_error_is_noticed(tmp_path):
    path = shutil.copytree(ROOT / "results", tmp_path / "results") / "an4/speaker.auto.txt"
    head, first, *rest = path.read_text().splitlines(True)
    key, length, inserted, others = first.split(" ", 3)
    path.write_text("".join([head, f"{key} {length} {int(inserted) + 1} {others}", *rest]))
    done = shell(f"KALDI_EV_RESULTS={tmp_path}/results python {ROOT}/tools/report.py --check", check=False)
    assert done.returncode and "README.md disagrees" in done.stderr
