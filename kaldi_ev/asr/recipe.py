"""What the recipe scripts do to directories: check them, copy the data, and put results in place."""

from __future__ import annotations

import contextlib
import logging
import os
from collections.abc import Sequence
from pathlib import Path

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.io.data_dir import DataDir
from kaldi_ev.io.ev_file import MARK
from kaldi_ev.io.lang_dir import check_words
from kaldi_ev.io.model_dir import copied_without_ledger, copy_model_dir
from kaldi_ev.io.outputs import Outputs
from kaldi_ev.io.ownership import Folder, always, refuse_unless_marked
from kaldi_ev.io.paths import numbered, present
from kaldi_ev.io.stats_file import STATS_MARK
from kaldi_ev.io.text import encode_lines, read_lists, read_symbols

log = logging.getLogger(__name__)


def check_target(step: str, path: Path, model: Path | None, phones: Path | None) -> None:
    """Refuse now what `publish` or the fit would refuse at the end."""
    if present(path) and not path.is_dir():
        raise KaldiEvError(f"{path} is not a folder")
    if step == "decode" and (path / "ali.1.gz").exists():
        raise KaldiEvError(f"{path} holds alignments, whose transforms decoding would displace; name a new directory")
    if step == "train":
        refuse_unless_marked(path / "final.ev", MARK)
        for name in numbered(path, "stats.JOB").values():
            refuse_unless_marked(path / name, STATS_MARK)
    if model:
        with Outputs(rehearsal=True) as outputs:
            target = Folder(path, outputs)
            copy_model_dir(model, target, copied_without_ledger(target), phones)


def check_text(data: DataDir, words: Path) -> None:
    """Only warns. Kaldi's scripts decode whatever `text` holds, and aligning reads it again."""
    try:
        if text := data.text():
            check_words(text, data.path / "text", read_symbols(words).values(), words)
    except KaldiEvError as error:
        log.warning("%s", error)


def copy_for_jobs(data: DataDir, copy: Path, with_text: bool) -> None:
    """utt2spk keeps its order, by which Kaldi's splitter gives speakers to jobs here and in every later stage."""
    with Outputs() as outputs:
        outputs.put(copy / "utt2spk", encode_lines((utt, data.utt2spk[utt]) for utt in data.order))
        for name in ("spk2utt", "feats.scp", "cmvn.scp", "text")[: 3 + with_text]:
            if name == "spk2utt" or present(data.path / name):
                outputs.put(copy / name, data.cleaned(name))


def copy_for_scoring(data: DataDir, folder: Path) -> None:
    """If Kaldi's scorer would misread `text`, make a twin of the data directory in `folder` with a clean one."""
    with contextlib.suppress(KaldiEvError, OSError):
        as_kaldi = [words for line in (data.path / "text").read_bytes().split(b"\n") if (words := line.split())]
        rows = [[utt, *words] for utt, words in read_lists(data.path / "text").items()]
        if as_kaldi != [line.split() for line in encode_lines(rows).splitlines()]:
            twin = folder / Path(os.path.abspath(data.path)).name
            twin.mkdir(parents=True)
            (twin / "text").write_bytes(encode_lines(rows))
            for path in data.path.absolute().iterdir():
                if path.name != "text":
                    (twin / path.name).symlink_to(path)


def publish(
    step: str, work: Path, path: Path, jobs: int, patterns: Sequence[str], model: Path | None, phones: Path | None
) -> None:
    """Results that Kaldi's step would overwrite go into the backup, with the scores that belong to them."""
    with Outputs() as outputs:
        target = Folder(path, outputs, mark=STATS_MARK if step == "train" else None)
        if model:
            copy_model_dir(model, target, copied_without_ledger(target), phones)
        if step == "decode" and target.is_foreign("lat.1.gz"):
            for stale in (*path.glob("wer_*"), *path.glob("cer_*"), *path.glob("scor*"), *path.glob("lat.tmp.*.gz")):
                target.move_aside(stale.name)
        for pattern in patterns:
            names = [pattern.replace("JOB", str(job)) for job in range(1, jobs + 1)]
            for name in numbered(path, pattern).values():
                if name not in names:
                    target.drop(name, always)
            for name in names:
                target.take(name, work / name, always)
        if step != "train":
            target.put("num_jobs", b"%d\n" % jobs, always)
