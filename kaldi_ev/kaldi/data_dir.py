"""Kaldi's data directory: who said which utterance, and its features as a model takes them."""

from __future__ import annotations

import contextlib
import logging
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.ownership import OutputFolder
from kaldi_ev.files.paths import present, require
from kaldi_ev.files.text import by_key, encode_lines, encode_lists, read_keyed, read_lists, read_pairs, read_spk2utt
from kaldi_ev.kaldi.features import FeaturePipeline
from kaldi_ev.tables.table_reader import Table, listed_matrices
from kaldi_ev.util.arrays import Array

log = logging.getLogger(__name__)
SPEAKER_LABELS = ("spk2gender", "spk2age")
ARCHIVE = "feats.ark"  # of a directory whose features we made
_LISTS = ("utt2spk", "spk2utt", "feats.scp", "cmvn.scp", "text")


def _utt2spk_from(path: Path) -> dict[str, str]:
    return {utt: speaker for speaker, utts in read_spk2utt(path).items() for utt in utts}


def listed_speakers(path: Path, listed: Iterable[str]) -> tuple[str, dict[str, str]]:
    """The name of the file that lists the utterances, and each utterance's speaker by that file."""
    if present(path / "utt2spk"):
        return "utt2spk", read_pairs(path / "utt2spk")
    if present(path / "spk2utt"):
        return "spk2utt", _utt2spk_from(path / "spk2utt")
    return "feats.scp", {utt: utt for utt in listed}


def _disagrees(spk2utt: Path, utt2spk: dict[str, str]) -> bool:
    try:
        return os.path.lexists(spk2utt) and _utt2spk_from(spk2utt) != utt2spk
    except KaldiEvError:
        return True


@dataclass(frozen=True)
class DataDir:
    """The utterances of a data directory, and their speakers.

    `utt2spk` is sorted, and `order` is the file's own order. `cmvn` stands in for cmvn.scp, for the speakers that it
    has. A directory that we made from audio has that audio's `source`, and the `faults` of any utterances in it.
    """

    path: Path
    utt2spk: dict[str, str]
    order: list[str]
    cmvn: dict[str, Array] | None = None
    source: Path | None = None
    faults: dict[str, str] = field(default_factory=dict)

    @property
    def name(self) -> Path:
        """The path by which the user knows this data."""
        return self.source or self.path

    @staticmethod
    def load(path: Path, max_skipped: float = 0.0) -> DataDir:
        """Read the utterances and speakers of a directory, whose feats.scp may be empty only if `max_skipped` is 1."""
        listed = read_keyed(require(path, "feats.scp", "a data directory"))
        name, utt2spk = listed_speakers(path, listed)
        if not utt2spk or (not listed and max_skipped < 1):
            raise KaldiEvError(f"{path / ('feats.scp' if utt2spk else name)} is empty")
        faults = []
        if extra := [utt for utt in listed if utt not in utt2spk]:
            faults.append(f"{len(extra)} utterances of feats.scp, such as '{extra[0]}', are not in it and are left out")
        if name == "utt2spk" and _disagrees(path / "spk2utt", utt2spk):
            faults.append("spk2utt disagrees with it and is ignored")
        if faults:
            log.warning("%s says what the data is: %s; see utils/fix_data_dir.sh", path / name, ", and ".join(faults))
        return DataDir(path, by_key(utt2spk), list(utt2spk))

    def speakers(self, per_utt: bool = False) -> dict[str, list[str]]:
        """Each speaker's utterances. With `per_utt`, each utterance is its own speaker."""
        table: dict[str, list[str]] = {}
        for utt, speaker in self.utt2spk.items():
            table.setdefault(utt if per_utt else speaker, []).append(utt)
        return table

    def check_jobs(self, jobs: int) -> None:
        """Raise KaldiEvError if there are fewer speakers than `jobs`."""
        if (speakers := len(self.speakers())) < jobs:
            raise KaldiEvError(f"--nj {jobs} asks for {jobs} jobs, and {self.path} has only {speakers} speaker(s)")

    def text(self) -> dict[str, list[str]] | None:
        """The words of each utterance that has a transcript, or None if none has."""
        path = self.path / "text"
        if not present(path):
            return None
        text = {utt: words for utt, words in read_lists(path).items() if utt in self.utt2spk}
        if missing := [utt for utt in self.utt2spk if utt not in text]:
            names = ", ".join(missing) if text else "all"
            shown = self.name / "text"
            log.warning("%s lacks %d of the %d utterances: %s", shown, len(missing), len(self.order), names)
        return text or None

    def cmvn_by_utterance(self) -> Callable[[str], Array | None]:
        """A function that gives an utterance's CMVN statistics, if any, and only once for each utterance."""
        given = self.cmvn or {}
        if given and (self.source or given.keys() >= set(self.utt2spk.values())):
            return lambda utt: given.get(self.utt2spk[utt])
        path = require(self.path, "cmvn.scp", "complete (steps/compute_cmvn_stats.sh writes it)")
        table = listed_matrices(path)
        of_speaker = cache(lambda name: given[name] if name in given else table.take(name))  # a table gives each once
        return lambda utt: table.take(utt) if (stats := of_speaker(self.utt2spk[utt])) is None else stats

    def cleaned(self, name: str) -> bytes:
        """The bytes of one of the directory's lists, sorted and with plain line ends."""
        if name == "utt2spk":
            return encode_lines(self.utt2spk.items())
        if name == "spk2utt":
            return encode_lists(self.speakers())
        if name == "text":
            return encode_lists(read_lists(self.path / name))
        lines = by_key(read_keyed(self.path / name))
        return encode_lines(line for line in lines.items() if name != "feats.scp" or line[0] in self.utt2spk)


def copy_data(data: DataDir, target: OutputFolder) -> None:
    """Write clean copies of the main lists of `data` into `target`."""
    for name in _LISTS:
        if name in ("utt2spk", "spk2utt") or present(data.path / name):
            target.put(name, data.cleaned(name))
        else:
            target.drop(name)


class DirFeatures:
    """A data directory's features as a model takes them, made from the table `raw` of its feats.scp."""

    def __init__(self, data: DataDir, pipeline: FeaturePipeline, raw: Table[Array]) -> None:
        self.name = raw.name
        self._data, self._pipeline, self._raw = data, pipeline, raw
        self._cmvn_of = data.cmvn_by_utterance() if pipeline.norm_means else None

    def take(self, utt: str) -> Array | str | None:
        """The speaker-independent features (T, D) of `utt`, as `FeatureTable.take` describes them."""
        raw = self._raw.take(utt)
        if raw is None or not raw.size:
            return self._data.faults.get(utt, raw)
        stats = self._cmvn_of(utt) if self._cmvn_of else None
        if self._cmvn_of and stats is None:
            return f"{self._data.path / 'cmvn.scp'} has no statistics for speaker '{self._data.utt2spk[utt]}'"
        try:
            return self._pipeline(raw, stats)
        except KaldiEvError as error:
            raise KaldiEvError(f"{self.name}, entry '{utt}': {error}") from None


@contextlib.contextmanager
def open_features(data: DataDir, model_dir: Path) -> Iterator[DirFeatures]:
    """A context with the speaker-independent features of `data`, made as the model in `model_dir` takes them."""
    with listed_matrices(data.path / "feats.scp") as raw:
        yield DirFeatures(data, FeaturePipeline.load(model_dir), raw)
