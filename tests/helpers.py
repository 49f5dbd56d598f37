"""Shortcuts that several test files use."""

import io
import os
import random
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.source import ByteSource
from kaldi_ev.files.text import encode_lists, read_keyed, read_pairs
from kaldi_ev.kaldi.data_dir import DataDir
from kaldi_ev.tables.matrices import encode_matrix, read_matrix
from kaldi_ev.tables.table_reader import read_all
from kaldi_ev.tables.table_writer import TableWriter

ROOT = Path(__file__).resolve().parent.parent
SHARED = Path(os.environ.get("KALDI_EV_SHARED", ROOT.parent / "shared")).resolve()
SYSTEM, SAMPLES = ROOT / "egs/an4/system", ROOT / "egs/an4/samples"
MEMO, MEMO_WORDS = SAMPLES / "memo.flac", "FOUR ONE TWO NINE SEVEN THREE"
OWN_RECIPE = ROOT / "tests/data/recipe"
ENVIRONMENT = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}


def matrices(path):
    return read_all(f"ark:{path}", read_matrix)


def source_of(data):
    source = ByteSource(io.BytesIO(data), "test", len(data))
    source.detect_binary()
    return source


def shell(command, check=True, **options):
    """A command in its own process, with Kaldi on the PATH if there is a path.sh here."""
    line = f"set -o pipefail; if [ -f path.sh ]; then . ./path.sh; fi; {command}"
    done = subprocess.run(
        ["bash", "-c", line], capture_output=True, text=True, errors="replace", env=ENVIRONMENT, **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


def was_ours(log):
    """Whether the job of this log was one of ours."""
    return "kaldi-ev job" in Path(log).read_text()


def errors_in(text):
    return int(re.search(r"%WER \S+ \[ (\d+) /", text)[1])


def contents(folder):
    """Everything under a folder: files' bytes, links' targets, and False for folders."""
    return {
        path.relative_to(Path(folder)): os.readlink(path) if path.is_symlink() else path.is_file() and path.read_bytes()
        for path in Path(folder).rglob("*")
    }


def names(folder):
    return {path.name for path in Path(folder).iterdir()}


def edit(path, change):
    """Rewrite a file through a function of its list of lines, as bytes."""
    Path(path).write_bytes(b"".join(change(Path(path).read_bytes().splitlines(True))))


def subset(source, target, keep):
    """A data directory with the utterances whose key and speaker pass `keep`. Gives its path."""
    source, target = Path(source), Path(target)
    pairs = [line.split() for line in (source / "utt2spk").read_text().splitlines()]
    speakers = {}
    for utt, speaker in pairs:
        if keep(utt, speaker):
            speakers.setdefault(speaker, []).append(utt)
    keys = {*speakers, *(utt for utts in speakers.values() for utt in utts)}
    target.mkdir(parents=True)
    for name in ("utt2spk", "feats.scp", "cmvn.scp", "text"):
        if (source / name).exists():
            lines = (source / name).read_text().splitlines(True)
            (target / name).write_text("".join(line for line in lines if line.split()[0] in keys))
    (target / "spk2utt").write_text("".join(f"{speaker} {' '.join(utts)}\n" for speaker, utts in speakers.items()))
    return target


def unlabelled(source, target, label_of=None, seed=0, prefix=True):
    """A data directory with the utterances renamed at random, and a mean for each label. Gives its path.

    Each utterance is its own speaker, unless `label_of` gives a label for its true speaker. With `prefix`, that label
    starts its name.
    """
    source, target = Path(source), Path(target)
    speakers, tables = (
        read_pairs(source / "utt2spk"),
        {name: read_keyed(source / name) for name in ("feats.scp", "text")},
    )
    new = {
        utt: f"u{n:06}"
        for utt, n in zip(speakers, random.Random(seed).sample(range(10**6), len(speakers)), strict=True)
    }
    tables["utt2spk"] = labels = {utt: label_of(speakers[utt]) if label_of else new[utt] for utt in new}
    new = {utt: f"{labels[utt]}-{name}" if label_of and prefix else name for utt, name in new.items()}
    target.mkdir(parents=True)
    for name, table in tables.items():
        (target / name).write_text("".join(sorted(f"{new[utt]} {table[utt]}\n" for utt in new)))
    feats, spk2utt = read_all(f"scp:{target}/feats.scp", read_matrix), DataDir.load(target).speakers()
    (target / "spk2utt").write_bytes(encode_lists(spk2utt))
    with Outputs() as outputs:
        writer = TableWriter(f"ark,scp:{target}/cmvn.ark,{target}/cmvn.scp", outputs)
        for label in sorted(spk2utt):
            frames = np.concatenate([feats[utt] for utt in spk2utt[label]]).astype(float)
            stats = np.array([[*frames.sum(0), len(frames)], [*(frames**2).sum(0), 0]])
            writer.write(label, [encode_matrix(stats)])
    return target


def split_by_hand(data, *jobs):
    """Write a data directory's split with these speakers in each job. It is newer than the data."""
    time.sleep(0.02)
    for number, speakers in enumerate(jobs, 1):
        subset(data, Path(data, f"split{len(jobs)}/{number}"), lambda _, speaker, mine=speakers: speaker in mine)


def rename_keys(folder, names):
    """Replace bytes in the keys of a data directory, and sort its lists as Kaldi would."""
    for name in ("utt2spk", "spk2utt", "feats.scp", "cmvn.scp", "text"):
        if (path := Path(folder, name)).exists():
            lines = []
            for line in path.read_bytes().splitlines():
                words = line.split()
                for place in range(len(words) if "spk" in name else 1):
                    old = next((old for old in names if words[place].startswith(old)), b"")
                    words[place] = names.get(old, b"") + words[place][len(old) :]
                lines.append(b" ".join(words) + b"\n")
            path.write_bytes(b"".join(sorted(lines)))


def keys_in(folder, kind, job="*"):
    """The utterances in a directory's ali.*.gz or lat.*.gz, as bytes. Needs Kaldi."""
    program = "copy-int-vector" if kind == "ali" else "lattice-best-path"
    with tempfile.NamedTemporaryFile() as file:
        shell(f"gunzip -c {folder}/{kind}.{job}.gz | {program} ark:- ark,t:{file.name}")
        return {line.split()[0] for line in file.read().splitlines()}
