"""Giving our jobs the utterances that Kaldi's would get.

Later stages pair `ali.JOB.gz` and `trans.JOB` with `split<N>/JOB` of the data directory, whatever its shape.
"""

from __future__ import annotations

import contextlib
import itertools
import logging
import subprocess
from dataclasses import dataclass
from pathlib import Path

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.text import by_key, encode_lines, read_keyed, read_pairs
from kaldi_ev.kaldi.data_dir import DataDir

log = logging.getLogger(__name__)
Utt2Spk = dict[str, str]
_TABLES = ("feats.scp", "cmvn.scp", "text")


@dataclass(frozen=True)
class Lists:
    """A data directory's lists, from which its jobs' are cut: `utt2spk`, and the lines of other `tables` by key."""

    utt2spk: Utt2Spk
    tables: dict[str, dict[str, str]]

    @staticmethod
    def of_split(split: Path, jobs: int) -> Lists:
        """The lists of all the `jobs` of the folder `split` together: utt2spk, feats.scp, and any cmvn.scp and text."""
        tables: dict[str, dict[str, str]] = {}
        for job, name in itertools.product(range(1, jobs + 1), _TABLES):
            if (path := split / f"{job}/{name}").exists():
                tables.setdefault(name, {}).update(read_keyed(path))
        return Lists({utt: speaker for part in read_parts(split, jobs) for utt, speaker in part.items()}, tables)

    def write(self, folder: Path, utt2spk: Utt2Spk) -> None:
        """Make `folder` a data directory with this `utt2spk`, and with the lines of the tables that it needs."""
        speakers = DataDir(folder, by_key(utt2spk), []).speakers()
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "utt2spk").write_bytes(encode_lines(by_key(utt2spk).items()))
        (folder / "spk2utt").write_bytes(encode_lines([speaker, *utts] for speaker, utts in speakers.items()))
        for name, table in self.tables.items():
            keys = by_key(utt2spk | speakers if name == "cmvn.scp" else utt2spk)
            (folder / name).write_bytes(encode_lines((key, table[key]) for key in keys if key in table))

    def write_alone(self, folder: Path, utterances: list[str]) -> None:
        """As `write`, with each of the `utterances` its own speaker. It keeps the CMVN statistics that it had."""
        tables = dict(self.tables)
        if cmvn := tables.get("cmvn.scp"):
            places = ((utt, cmvn.get(self.utt2spk[utt]) or cmvn.get(utt)) for utt in utterances)
            tables["cmvn.scp"] = {utt: place for utt, place in places if place}
        Lists(self.utt2spk, tables).write(folder, {utt: utt for utt in utterances})


def split_copy(data: DataDir, copy: Path, jobs: int, leave_split: bool) -> None:
    """Write `copy`/split<jobs> from the clean lists in `copy`, in the shape of the data directory's own split.

    Without `leave_split`, that split is followed only if it has all the data and is newer than feats.scp. With it, a
    missing or outdated split is first made again, in the data directory itself. What is then there is followed even if
    it lacks some utterances, which no job gets. A split with an empty job or with other data is never followed.

    With no split to follow, utils/split_data.sh divides the copy, and KaldiEvError is raised if that fails. The working
    directory must be the recipe's.
    """
    parts = _read_split(data, data.path, jobs)
    if leave_split and not (parts and _is_current(data, parts)):
        _run_splitter(data.path, jobs)
        if not (parts := _read_split(data, data.path, jobs)):
            log.warning(
                "%s cannot be written, or is of other data; later stages may want it", data.path / f"split{jobs}"
            )
    if not parts or not (leave_split or _is_current(data, parts)):
        _run_splitter(copy, jobs)
        if not (parts := _read_split(data, copy, jobs)):
            raise KaldiEvError(f"utils/split_data.sh failed on {data.path}")
    lists = Lists(data.utt2spk, {name: read_keyed(copy / name) for name in _TABLES if (copy / name).exists()})
    for job, utt2spk in enumerate(parts, 1):
        lists.write(copy / f"split{jobs}/{job}", utt2spk)


def read_parts(split: Path, jobs: int) -> list[Utt2Spk]:
    """The utt2spk of each of so many `jobs` of the folder `split`."""
    return [read_pairs(split / f"{job}/utt2spk") for job in range(1, jobs + 1)]


def _read_split(data: DataDir, folder: Path, jobs: int) -> list[Utt2Spk] | None:
    """Each job's utt2spk, if `folder` has a split in which every job has some of the data, and nothing else."""
    with contextlib.suppress(KaldiEvError):
        parts = read_parts(folder / f"split{jobs}", jobs)
        if all(part and part.items() <= data.utt2spk.items() for part in parts):
            return parts
    return None


def _is_current(data: DataDir, parts: list[Utt2Spk]) -> bool:
    """Whether the split has all the data, and is newer than feats.scp."""
    split, feats = (data.path / name for name in (f"split{len(parts)}", "feats.scp"))
    return len(set().union(*parts)) == len(data.utt2spk) and feats.stat().st_mtime_ns < split.stat().st_mtime_ns


def _run_splitter(folder: Path, jobs: int) -> None:
    """Run Kaldi's splitter, which keeps a split that is newer than the lists. A failure shows only in the split."""
    subprocess.run(["utils/split_data.sh", folder, str(jobs)], capture_output=True)
