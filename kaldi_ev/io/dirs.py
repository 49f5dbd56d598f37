"""Kaldi's data, lang, model and alignment directories."""

from __future__ import annotations

import contextlib
import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from kaldi_ev.arrays import Array
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.io.features import Pipeline
from kaldi_ev.io.matrices import read_matrix
from kaldi_ev.io.model import Model, load_model
from kaldi_ev.io.outputs import Outputs
from kaldi_ev.io.specifiers import ReadSpec
from kaldi_ev.io.tables import Table, read_all
from kaldi_ev.io.text import (
    encode_lines,
    parse_integers,
    read_integer_file,
    read_keyed,
    read_lines,
    read_lists,
    read_pairs,
    read_spk2utt,
    read_symbols,
    split_words,
)

log = logging.getLogger(__name__)
SPEAKER_LABELS = ("spk2gender", "spk2age")
_MODEL_FILES = (
    *("final.mdl", "final.alimdl", "final.mat", "full.mat", "final.occs", "tree", "phones.txt"),
    *("cmvn_opts", "delta_opts", "splice_opts"),
)


def require(folder: Path, name: str, kind: str) -> Path:
    """The file `name`, without which `folder` is not `kind`."""
    if not folder.is_dir():
        cause = "is not a folder" if folder.exists() else "does not exist"
        raise KaldiEvError(f"{folder} {cause}; expected {kind}")
    if not (folder / name).exists():
        raise KaldiEvError(
            f"{folder / name} does not exist, so {folder} is not {kind}; check the order of the arguments"
        )
    return folder / name


@dataclass(frozen=True)
class DataDir:
    """Speakers come from utt2spk, or else spk2utt; with neither, each utterance is its own speaker."""

    path: Path
    utt2spk: dict[str, str]

    @staticmethod
    def load(path: Path) -> DataDir:
        listed = read_keyed(require(path, "feats.scp", "a data directory"))
        utt2spk = None
        if (path / "spk2utt").exists():
            utt2spk = {utt: spk for spk, utts in read_spk2utt(path / "spk2utt").items() for utt in utts}
        if (path / "utt2spk").exists():
            inverted, utt2spk = utt2spk or {}, read_pairs(path / "utt2spk")
            for utt in inverted.keys() & utt2spk.keys():
                if inverted[utt] != utt2spk[utt]:
                    raise KaldiEvError(
                        f"{path}: utt2spk and spk2utt give '{utt}' different speakers; run utils/fix_data_dir.sh"
                    )
            utt2spk = inverted | utt2spk
        utt2spk = {utt: utt for utt in listed} | (utt2spk or {})
        if not utt2spk:
            raise KaldiEvError(f"{path / 'feats.scp'} is empty")
        return DataDir(path, dict(sorted(utt2spk.items())))

    def speakers(self, per_utt: bool = False) -> dict[str, list[str]]:
        table: dict[str, list[str]] = {}
        for utt, speaker in self.utt2spk.items():
            table.setdefault(utt if per_utt else speaker, []).append(utt)
        return table

    def text(self) -> dict[str, list[str]] | None:
        """The transcripts of this directory's utterances, if it has any."""
        path = self.path / "text"
        if not path.exists():
            return None
        text = {utt: words for utt, words in read_lists(path).items() if utt in self.utt2spk}
        if missing := [utt for utt in self.utt2spk if utt not in text]:
            log.warning("%s lacks %d utterances, such as '%s'; they are not scored", path, len(missing), missing[0])
        return text or None


class DirFeatures:
    """A data directory's features as a model takes them, by utterance."""

    def __init__(self, data: DataDir, pipeline: Pipeline, raw: Table[Array]) -> None:
        self.name = raw.name
        self._data, self._pipeline, self._raw = data, pipeline, raw
        self._cmvn = None
        if pipeline.norm_means:
            path = require(data.path, "cmvn.scp", "complete (steps/compute_cmvn_stats.sh writes it)")
            self._cmvn = read_all(ReadSpec(path, script=True), read_matrix)

    def take(self, utt: str) -> Array | str | None:
        """The features; None if there are none; or the reason why they cannot be made."""
        raw = self._raw.take(utt)
        if raw is None or not raw.size:
            return raw
        stats, speaker = None, self._data.utt2spk[utt]
        if self._cmvn is not None:
            stats = self._cmvn.get(speaker, self._cmvn.get(utt))
            if stats is None:
                return f"{self._data.path / 'cmvn.scp'} has no statistics for speaker '{speaker}'"
        try:
            return self._pipeline(raw, stats)
        except KaldiEvError as error:
            raise KaldiEvError(f"{self.name}, entry '{utt}': {error}") from None


@contextlib.contextmanager
def open_features(data: DataDir, model_dir: Path) -> Iterator[DirFeatures]:
    with Table(ReadSpec(data.path / "feats.scp", script=True), read_matrix) as raw:
        yield DirFeatures(data, Pipeline.load(model_dir), raw)


def silence_phones(lang: Path) -> list[int]:
    """From a lang or a graph directory."""
    return read_integer_file(require(lang, "phones/silence.csl", "a lang or graph directory"))


def check_same_phones(one: Path, other: Path) -> None:
    """Two directories that both have a phones.txt must number their phones alike."""
    paths = [folder / "phones.txt" for folder in (one, other)]
    if all(path.exists() for path in paths):
        first, second = ({k: v for k, v in read_symbols(p).items() if v[0] != "#"} for p in paths)
        if first != second:
            raise KaldiEvError(f"{paths[0]} and {paths[1]} differ: they are not of one system")


def read_phone_sets(path: Path, lang: Path) -> list[list[int]]:
    """A set a line, of phones' numbers or names. A name stands for its word-position variants too."""
    numbers: dict[str, list[int]] = {}
    if (lang / "phones.txt").exists():
        for number, name in read_symbols(lang / "phones.txt").items():
            for form in {name, re.sub(r"_[BEIS]$", "", name)}:
                numbers.setdefault(form, []).append(number)
    sets = []
    for line_number, line in read_lines(path):
        where = f"{path}, line {line_number} (not a name in {lang / 'phones.txt'})"
        sets.append([n for word in split_words(line) for n in numbers.get(word) or parse_integers(word, where)])
    return sets


def load_models(folder: Path) -> tuple[Model, Model]:
    """The model for speaker-independent features, and final.mdl. They differ on a SAT system."""
    final = load_model(require(folder, "final.mdl", "a model directory"))
    if not (folder / "final.alimdl").exists():
        return final, final
    independent = load_model(folder / "final.alimdl")
    check_paired(independent, final)
    return independent, final


def check_paired(one: Model, other: Model) -> None:
    if one.gmm.dim != other.gmm.dim or one.gmm.sizes.tolist() != other.gmm.sizes.tolist():
        raise KaldiEvError(f"{one.name} and {other.name} do not belong together: their Gaussians do not pair up")


def copy_model_dir(source: Path, target: Path, outputs: Outputs) -> None:
    """Make `target` the same model directory as `source`, without leftovers of an earlier one."""
    if target.exists() and target.samefile(source):
        return
    for name in _MODEL_FILES:
        if (source / name).exists():
            outputs.put(target / name, (source / name).read_bytes())
        else:
            outputs.remove(target / name)


def job_files(folder: Path, pattern: str, first: int = 1) -> list[ReadSpec]:
    """The archives `pattern` of all the jobs, with JOB for the number, starting at job `first`."""
    require(folder, pattern.replace("JOB", "1"), "an alignment directory")
    if (folder / "num_jobs").exists():
        count = max(read_integer_file(folder / "num_jobs"), default=1)
    else:
        count = len(list(folder.glob(pattern.replace("JOB", "[0-9]*"))))
    paths = []
    for job in range(1, count + 1):
        paths.append(folder / pattern.replace("JOB", str(job)))
        if not paths[-1].exists():
            raise KaldiEvError(f"{paths[-1]} does not exist, though {folder} was made by {count} jobs")
    return [ReadSpec(path) for path in paths[first - 1 :] + paths[: first - 1]]


def copy_data(data: DataDir, target: Path, outputs: Outputs) -> None:
    """A copy as Kaldi's scripts need it: plain line ends, sorted, with both utt2spk and spk2utt."""
    outputs.put(target / "utt2spk", encode_lines(data.utt2spk.items()))
    outputs.put(target / "spk2utt", encode_lines([spk, *utts] for spk, utts in sorted(data.speakers().items())))
    for name in ("feats.scp", "cmvn.scp", "text"):
        if (data.path / name).exists():
            lines = read_keyed(data.path / name)
            if name == "text":
                lines = {key: " ".join(split_words(rest)) for key, rest in lines.items()}
            outputs.put(target / name, encode_lines(sorted(lines.items())))
