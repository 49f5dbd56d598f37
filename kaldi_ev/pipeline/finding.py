"""Finding the speakers of a data directory: its utterances' voiceprints, their groups, and each group's mean."""

from __future__ import annotations

import contextlib
import logging
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldi_ev import tuning
from kaldi_ev.adapt.voiceprints import VoiceprintMaker
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.paths import present
from kaldi_ev.files.text import by_key, encode_lines
from kaldi_ev.kaldi.data_dir import DataDir
from kaldi_ev.kaldi.features import FeaturePipeline, cmvn_stats, unnormalised_as
from kaldi_ev.kaldi.model_file import KaldiModel, load_model
from kaldi_ev.kaldi.utterances import UtteranceReader, UtteranceTally
from kaldi_ev.speakers.excerpts import Excerpt
from kaldi_ev.speakers.plda import Plda, Voiceprints
from kaldi_ev.store.ev_file import EvFile
from kaldi_ev.tables.table_reader import Table, listed_matrices
from kaldi_ev.util.arrays import Array
from kaldi_ev.util.progress import progress
from kaldi_ev.util.threads import ordered_map

log = logging.getLogger(__name__)


class Described(NamedTuple):
    """An utterance's `key`, its voiceprint `vector` and `gap`, the `frames` of their excerpt, and its `cmvn` sums."""

    key: str
    vector: Array
    gap: Array
    frames: int
    cmvn: Array


class _ColdFeatures:
    """Features for an `UtteranceReader`, each with its own mean. `raw` are the raw features that were taken last."""

    def __init__(self, table: Table[Array], pipeline: FeaturePipeline, faults: dict[str, str]) -> None:
        self.name, self.raw = table.name, np.zeros((0, 0))
        self._table, self._pipeline, self._faults = table, pipeline, faults

    def take(self, utt: str) -> Array | str | None:
        if (raw := self._table.take(utt)) is None or not raw.size:
            return self._faults.get(utt, raw)
        self.raw = raw
        try:
            return self._pipeline(raw, cmvn_stats(raw))
        except KaldiEvError as error:
            raise KaldiEvError(f"{self.name}, entry '{utt}': {error}") from None


@dataclass(frozen=True)
class SpeakerFinder:
    """A model directory with a final.ev that can tell speakers apart."""

    model_dir: Path
    si_model: KaldiModel
    maker: VoiceprintMaker
    plda: Plda

    @staticmethod
    def load(model_dir: Path, space: Path | None = None, model: Path | None = None) -> SpeakerFinder:
        """Read the final.ev and the models of `model_dir`; or else the final.ev `space`, which is of `model`."""
        file = require_finder(space or model_dir / "final.ev")
        si_model, sat_model = file.models(load_model(model or model_dir / "final.mdl"))
        eigenspace = file.bind(si_model.gmm, sat_model.gmm, sat_model.name)
        assert eigenspace.plda is not None
        return SpeakerFinder(model_dir, si_model, VoiceprintMaker(eigenspace), eigenspace.plda)

    def describe(self, data: DataDir, tally: UtteranceTally, threads: int) -> Iterator[Described]:
        """Yield what grouping needs of each usable utterance. The data's speakers and cmvn.scp are not read."""
        with listed_matrices(data.path / "feats.scp") as table:
            feats = _ColdFeatures(table, FeaturePipeline.load(self.model_dir), data.faults)
            alone = UtteranceReader(self.si_model, feats, None, tally).speakers(data.speakers(per_utt=True))
            speech = ((key, utterances[0].feats, feats.raw) for key, utterances in alone if utterances)
            described = ordered_map(lambda item: self.described(*item), speech, threads)
            yield from progress(described, len(data.utt2spk), "voiceprints")
        tally.check(data.name)

    def described(self, key: str, feats: Array, raw: Array) -> Described:
        """What grouping needs of one utterance, whose `feats` have its own cepstral mean removed."""
        excerpt = Excerpt.of(feats, raw)
        return Described(key, self.maker.vector(excerpt), self.maker.gap(excerpt), len(excerpt), cmvn_stats(raw))


def require_finder(path: Path) -> EvFile:
    """Open the final.ev at `path`. If it is missing or has no PLDA, raise a KaldiEvError that says how to get one."""
    folder = path.parent
    if not present(path):
        cause = f"finding speakers needs {path}, which does not exist"
    elif (file := EvFile(path)).has_plda:
        return file
    else:
        cause = (
            f"{path} has not learnt how one speaker's utterances vary, which finding speakers needs. It is from an "
            "earlier release, from --learn-speakers=false, or from statistics with no speech in them"
        )
    raise KaldiEvError(
        f"{cause}. To get that, run `steps_ev/train_ev.sh <train-data> <lang> <ali-dir> {folder}` with this model's "
        "alignments, or `kaldi-ev train` with the same arguments"
    )


@dataclass(frozen=True)
class FoundSpeakers:
    """The `data` with the speakers that were found, and its usable utterances' voiceprints in `data.order`."""

    data: DataDir
    prints: Voiceprints

    @staticmethod
    def among(data: DataDir, described: Iterable[Described], plda: Plda) -> FoundSpeakers:
        """Group the `described` utterances into speakers, under names that do not recur in other data."""
        keys, prints, cmvn, numbers = grouped(described, plda, data.name)
        sums = np.zeros((numbers.max() + 1, *cmvn.shape[1:]))
        np.add.at(sums, numbers, cmvn)
        sums = unnormalised_as(sums, _first_cmvn(data))
        prefix, width = f"spk{zlib.crc32(encode_lines([keys])) >> 8:06x}", len(str(len(sums)))
        names = [f"{prefix}_{number:0{width}}" for number in range(1, len(sums) + 1)]
        utt2spk = by_key({key: names[number] for key, number in zip(keys, numbers.tolist(), strict=True)})
        return FoundSpeakers(
            replace(data, utt2spk=utt2spk, order=keys, cmvn=dict(zip(names, sums, strict=True))), prints
        )

    def __str__(self) -> str:
        return summary(self.data.utt2spk)


def summary(utt2spk: dict[str, str]) -> str:
    """A line that says how many speakers were found, and how large they are."""
    sizes = sorted(Counter(utt2spk.values()).values(), reverse=True)
    return (
        f"found {len(sizes)} speakers in {sum(sizes)} utterances: the largest has {sizes[0]}, the median "
        f"{sizes[len(sizes) // 2]}, and {sizes.count(1)} have only one"
    )


def grouped(described: Iterable[Described], plda: Plda, name: object) -> tuple[list[str], Voiceprints, Array, Array]:
    """The utterances' keys, voiceprints and CMVN sums, and the number of each one's speaker. `name` is for an error."""
    from kaldi_ev.speakers.grouping import group_speakers  # it loads much of SciPy

    keys, prints, gaps, cmvn = _as_arrays(described, name)
    return keys, prints, cmvn, group_speakers(plda, prints, gaps, quiet=min(cmvn.shape[2] - 1, tuning.CHANNEL_CEPSTRA))


def _as_arrays(described: Iterable[Described], name: object) -> tuple[list[str], Voiceprints, Array, Array]:
    """The utterances' keys, voiceprints, gaps and CMVN sums. A million small arrays would take twice the memory."""
    keys, frames, vectors, cmvn = [], [], bytearray(), bytearray()
    for each in described:
        keys.append(each.key)
        frames.append(each.frames)
        vectors += np.array([each.vector, each.gap], np.float32).tobytes()
        cmvn += each.cmvn.tobytes()
    if not keys:
        raise KaldiEvError(f"{name} has no usable utterance to find speakers in")
    whole, gaps = np.frombuffer(vectors, np.float32).reshape(len(keys), 2, -1).swapaxes(0, 1)
    return keys, Voiceprints(whole, np.array(frames)), gaps, np.frombuffer(cmvn).reshape(len(keys), 2, -1)


def _first_cmvn(data: DataDir) -> Array:
    """The CMVN statistics of one of the data's own speakers, or an empty array if it has none."""
    if data.cmvn:
        return next(iter(data.cmvn.values()))
    with contextlib.suppress(KaldiEvError), listed_matrices(data.path / "cmvn.scp") as table:
        return next(iter(table), ("", np.zeros(0)))[1]
    return np.zeros(0)


def suggest_finding(utterances: int, speakers: int, option: str) -> None:
    """Log a line that suggests `option`, if there are several `utterances` and as many `speakers`."""
    if utterances == speakers > 1:
        log.info("every utterance is its own speaker; if some share a speaker, %s makes fewer errors", option)
