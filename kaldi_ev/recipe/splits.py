"""Giving our jobs the utterances that Kaldi's would get.

Later stages pair `ali.JOB.gz` and `trans.JOB` with `split<N>/JOB` of the data directory, whatever its shape.
"""

import contextlib
import logging
import subprocess
from pathlib import Path

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.text import by_key, encode_lines, read_keyed, read_pairs
from kaldi_ev.kaldi.data_dir import DataDir

log = logging.getLogger(__name__)
Utt2Spk = dict[str, str]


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
    tables = {name: read_keyed(copy / name) for name in ("feats.scp", "cmvn.scp", "text") if (copy / name).exists()}
    for job, utt2spk in enumerate(parts, 1):
        folder, speakers = copy / f"split{jobs}/{job}", DataDir(copy, by_key(utt2spk), []).speakers()
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "utt2spk").write_bytes(encode_lines(by_key(utt2spk).items()))
        (folder / "spk2utt").write_bytes(encode_lines([speaker, *utts] for speaker, utts in speakers.items()))
        for name, table in tables.items():
            keys = by_key(utt2spk | speakers if name == "cmvn.scp" else utt2spk)
            (folder / name).write_bytes(encode_lines((key, table[key]) for key in keys if key in table))


def _read_split(data: DataDir, folder: Path, jobs: int) -> list[Utt2Spk] | None:
    """Each job's utt2spk, if `folder` has a split in which every job has some of the data, and nothing else."""
    with contextlib.suppress(KaldiEvError):
        parts = [read_pairs(folder / f"split{jobs}/{job}/utt2spk") for job in range(1, jobs + 1)]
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
