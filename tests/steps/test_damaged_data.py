"""Wherever Kaldi's script succeeds on a damaged directory, ours does, on at least the same utterances.

KALDI_EV_CASES says how many seeded cases to run.
"""

import os
import random
import re

import pytest
from damage import DAMAGES
from helpers import keys_in, shell, subset


@pytest.mark.parametrize("seed", range(int(os.environ.get("KALDI_EV_CASES", 4))))
def test_ours_succeeds_wherever_kaldis_does(recipe, tmp_path, record_property, seed):
    draw = random.Random(seed)
    speakers = draw.sample([line.split()[0] for line in (recipe / "data/train/spk2utt").read_text().splitlines()], 4)
    data = subset("data/train", tmp_path / "data", lambda utt, speaker: speaker in speakers and draw.random() < 0.35)
    for damage in draw.sample(DAMAGES, draw.randint(1, 3)):
        damage(data, draw)
    system, jobs = draw.choice(["tri1", "tri3"]), draw.randint(1, 4)
    if not (recipe / f"exp/{system}_small").exists():  # jobs start sooner with a small space
        shell(f"kaldi-ev train --num-eigenvoices=5 data/train data/lang exp/{system}_ali exp/{system}_small")
    listed = {line.split()[0] for line in (data / "utt2spk").read_bytes().splitlines()}
    for step, kind, arguments in (
        ("align", "ali", f"{data} data/lang exp/{system}_small {tmp_path}/ali_"),
        ("decode", "lat", f"--beam 9 --first-beam 8 exp/{system}/graph {data} exp/{system}_small/case{seed}_"),
    ):
        out = arguments.split()[-1]
        theirs = shell(f"steps/{step}_fmllr.sh --nj {jobs} {arguments}kaldi", check=False)
        if theirs.returncode:
            continue
        ours = shell(f"steps_ev/{step}_ev.sh --nj {jobs} {arguments}ours", check=False)
        record_property(step, "over the limit" if ours.returncode else "succeeded")
        covered = keys_in(f"{out}kaldi", kind)
        if ours.returncode and re.search("more than --max-skipped", ours.stderr):
            assert len(covered) < 0.8 * len(listed), ours.stderr
            ours = shell(f"steps_ev/{step}_ev.sh --nj {jobs} --max-skipped 1 {arguments}ours")
        assert not ours.returncode, ours.stderr
        assert keys_in(f"{out}ours", kind) >= covered
