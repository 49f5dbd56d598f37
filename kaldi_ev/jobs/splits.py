"""Giving our jobs clean lists of the utterances that Kaldi's would get.

Later stages pair `ali.JOB.gz` and `trans.JOB` with `split<N>/JOB` of the data directory, whatever its shape.
"""

from __future__ import annotations

import contextlib
import logging
import shutil
import subprocess
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.paths import present, require_files
from kaldi_ev.files.text import by_key, encode_lines, read_keyed, read_pairs, split_words
from kaldi_ev.jobs.runner import for_each_job, succeeds
from kaldi_ev.kaldi.data_dir import DataDir
from kaldi_ev.tables.table_writer import encode_indexed

log = logging.getLogger(__name__)
Utt2Spk = dict[str, str]
_SPLITTER = Path("utils/split_data.sh")


@dataclass(frozen=True)
class Lists:
    """A data directory's lists, from which its jobs' are cut: `utt2spk`, and the lines of other `tables` by key."""

    utt2spk: Utt2Spk
    tables: dict[str, dict[str, str]]

    @staticmethod
    def read(utt2spk: Utt2Spk, folders: Iterable[Path], with_text: bool = False) -> Lists:
        """The lists of all the `folders` together."""
        tables: dict[str, dict[str, str]] = {}
        for folder in folders:
            for name in ("feats.scp", "cmvn.scp"):
                if present(folder / name):
                    tables.setdefault(name, {}).update(read_keyed(folder / name))
            if with_text and present(folder / "text"):
                lines = read_keyed(folder / "text").items()
                tables.setdefault("text", {}).update((utt, " ".join(split_words(line))) for utt, line in lines)
        return Lists(utt2spk, tables)

    def write(self, folder: Path, utt2spk: Utt2Spk) -> None:
        """Make `folder` a data directory with this `utt2spk`, and with the lines of the tables that it needs."""
        speakers = DataDir(folder, by_key(utt2spk), []).speakers()
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "utt2spk").write_bytes(encode_lines(by_key(utt2spk).items()))
        (folder / "spk2utt").write_bytes(encode_lines([speaker, *utts] for speaker, utts in speakers.items()))
        for name, table in self.tables.items():
            keys = by_key(utt2spk | speakers if name == "cmvn.scp" else utt2spk)
            (folder / name).write_bytes(encode_lines((key, table[key]) for key in keys if key in table))

    def write_split(self, split: Path, parts: Iterable[Utt2Spk]) -> None:
        """Write a data directory in `split` for each job's part."""
        for job, utt2spk in enumerate(parts, 1):
            self.write(split / str(job), utt2spk)

    def write_alone(self, split: Path, parts: Iterable[Iterable[str]]) -> None:
        """As `write_split`, with each utterance its own speaker. It keeps the CMVN statistics that it had."""
        tables = dict(self.tables)
        if cmvn := tables.get("cmvn.scp"):
            places = ((utt, cmvn.get(speaker) or cmvn.get(utt)) for utt, speaker in self.utt2spk.items())
            tables["cmvn.scp"] = {utt: place for utt, place in places if place}
        Lists(self.utt2spk, tables).write_split(split, ({utt: utt for utt in part} for part in parts))


def split_data(data: DataDir, jobs: int, copy: Path, leave_split: bool = True, with_text: bool = False) -> Path:
    """Write a clean `copy` of the data's lists, split as the data directory is, and return the split's folder.

    With `leave_split`, the data directory gets a split where Kaldi's scripts would give it one.
    """
    require_files(_SPLITTER)
    shutil.rmtree(copy, ignore_errors=True)
    lists = Lists.read(data.utt2spk, [data.path], with_text)
    if data.cmvn:
        copy.mkdir(parents=True)
        archive, index = encode_indexed(data.cmvn, copy / "cmvn.ark")
        (copy / "cmvn.ark").write_bytes(archive)
        (copy / "cmvn.scp").write_bytes(index)
        lists.tables.setdefault("cmvn.scp", {}).update(read_keyed(copy / "cmvn.scp"))
    lists.write(copy, data.utt2spk)
    for config in data.path.glob("conf/*.conf"):  # how the features were made, which final.ev records
        (copy / "conf").mkdir(exist_ok=True)
        (copy / "conf" / config.name).symlink_to(config.absolute())
    parts = _read_split(data, data.path, jobs)
    if not (parts and _is_current(data, parts)):
        parts = _new_split(data, data.path, jobs) if leave_split else None
        if leave_split and not parts:
            log.warning("%s/split%d cannot be written, or is of other data; later stages may want it", data.path, jobs)
    if not parts:
        # Kaldi's splitter goes by the order of utt2spk.
        (copy / "utt2spk").write_bytes(encode_lines((utt, data.utt2spk[utt]) for utt in data.order))
        parts = _new_split(data, copy, jobs)
    if not parts:
        raise KaldiEvError(f"{_SPLITTER} failed on {data.path}")
    lists.write_split(copy / f"split{jobs}", parts)
    return copy / f"split{jobs}"


def _new_split(data: DataDir, folder: Path, jobs: int) -> list[Utt2Spk] | None:
    succeeds(_SPLITTER, folder, jobs, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    return _read_split(data, folder, jobs)


def _read_split(data: DataDir, folder: Path, jobs: int) -> list[Utt2Spk] | None:
    """Each job's utt2spk, if `folder` has a split in which every job has some of the data, and nothing else."""
    with contextlib.suppress(KaldiEvError):
        parts = [read_pairs(path) for path in for_each_job(folder / f"split{jobs}/JOB/utt2spk", jobs)]
        if all(part and part.items() <= data.utt2spk.items() for part in parts):
            return parts
    return None


def _is_current(data: DataDir, parts: list[Utt2Spk]) -> bool:
    """Whether the split has all the data, and is newer than feats.scp."""
    split, feats = (data.path / name for name in (f"split{len(parts)}", "feats.scp"))
    return len(set().union(*parts)) == len(data.utt2spk) and feats.stat().st_mtime_ns < split.stat().st_mtime_ns
