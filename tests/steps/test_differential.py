"""Wherever Kaldi's script succeeds on a damaged directory, ours does, on at least the same utterances.

KALDI_EV_CASES says how many seeded cases to run.
"""

import os
import random
import re

import pytest
from helpers import edit, keys_in, rename_keys, shell, subset

LISTS = ["utt2spk", "spk2utt", "feats.scp", "cmvn.scp", "text"]
ODD_NAMES = [
    b"\xc1\xf5",
    b"\xd2\xb6",
    b"16",
    b"167",
    b"\xc3\xa9",
    b"Z",
    b"a.b",
    b"a/b",
    b"$x",
    b"%s",
    b"\xe9\xa0",
    b"[1]",
]


def lose_lines(data, draw):
    def fewer(lines):
        count = draw.randint(1, max(len(lines) // 4, 1))
        start = draw.choice([0, len(lines) - count, draw.randrange(len(lines))])
        return lines[:start] + lines[start + count :] or lines

    edit(data / draw.choice(LISTS), fewer)


def odd_keys(data, draw):
    speakers = sorted({line.split()[1] for line in (data / "utt2spk").read_bytes().splitlines()}, key=len, reverse=True)
    rename_keys(data, dict(zip(speakers, draw.sample(ODD_NAMES, len(ODD_NAMES)), strict=False)))


def lone_utterances(data, draw):
    """Some utterances become speakers of their own."""
    pairs = [line.split() for line in (data / "utt2spk").read_bytes().splitlines()]
    stats = dict(line.split() for line in (data / "cmvn.scp").read_bytes().splitlines())
    chosen = draw.choice([pairs, pairs[-1:], pairs[:2]])
    edit(data / "cmvn.scp", lambda old: sorted({*old, *(b"%s %s\n" % (u, stats[s]) for u, s in chosen if s in stats)}))
    edit(data / "utt2spk", lambda _: [b"%s %s\n" % (u, u if [u, s] in chosen else s) for u, s in pairs])


def too_short(data, draw):
    def cut(line):
        return (
            line.rstrip() + b"[0:%d]\n" % draw.choice([0, 2, 11])
            if draw.random() < 0.15 and b"]\n" not in line
            else line
        )

    edit(data / "feats.scp", lambda lines: map(cut, lines))


def odd_text(data, draw):
    def spoil(line):
        key = line.split()[0]
        return draw.choice([key + b"\n", key + b" NOSUCHWORD\n", line[:-1] + b"\r\n", *[line] * 9])

    edit(data / "text", lambda lines: map(spoil, lines))


def disorder(data, draw):
    change = draw.choice(
        [lambda lines: lines[::-1], lambda lines: lines[1:] + lines[:1], lambda lines: lines[:1] + lines]
    )
    edit(data / draw.choice(LISTS), change)


@pytest.mark.parametrize("seed", range(int(os.environ.get("KALDI_EV_CASES", 4))))
def test_ours_succeeds_wherever_kaldis_does(recipe, tmp_path, record_property, seed):
    draw = random.Random(seed)
    speakers = draw.sample([line.split()[0] for line in (recipe / "data/train/spk2utt").read_text().splitlines()], 4)
    data = subset("data/train", tmp_path / "data", lambda utt, speaker: speaker in speakers and draw.random() < 0.35)
    kinds = [lose_lines, lose_lines, odd_keys, lone_utterances, too_short, odd_text, disorder]
    for damage in draw.sample(kinds, draw.randint(1, 3)):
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
