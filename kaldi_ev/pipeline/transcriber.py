"""From recordings to words with their times. See docs/transcribing.md."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kaldi_ev.adapt.profile import StoredSpeaker
from kaldi_ev.audio.pauses import pieces, sounding
from kaldi_ev.audio.sound import BadAudioError
from kaldi_ev.audio.timed_words import Transcript, Word
from kaldi_ev.model.misfit import misfit, thinned
from kaldi_ev.pipeline.aligner import Aligner, word_frames
from kaldi_ev.pipeline.finding import SpeakerFinder, grouped
from kaldi_ev.pipeline.front_end import FrontEnd
from kaldi_ev.pipeline.recogniser import EmbeddedDecoder, SpeakerDecoder
from kaldi_ev.pipeline.search import BestPath
from kaldi_ev.stats.posteriors import Utterance
from kaldi_ev.util.arrays import Array, even_blocks
from kaldi_ev.util.progress import progress

log = logging.getLogger(__name__)
# A speaker is adapted to anew after so many frames. That bounds the memory, and more speech would gain little.
_MOST_FRAMES_AT_ONCE = 18_000
_USUAL_FRAME_SECONDS = 0.01


class Piece(NamedTuple):
    """The `raw` features of a stretch of the recording `name`, from so many seconds in, `start`."""

    name: str
    start: float
    raw: Array


class Cut(NamedTuple):
    """A recording with this `name`, which lasts so many `seconds`, as `pieces` between pauses."""

    name: str
    seconds: float
    pieces: list[Piece]


@dataclass(frozen=True)
class Transcriber:
    """A `decoder` with the `front` end of its model.

    A speaker starts from any `profile`, or with `only` keeps to it. Without an `aligner`, the words' times are NaN.
    """

    decoder: EmbeddedDecoder
    front: FrontEnd
    aligner: Aligner | None
    profile: StoredSpeaker | None = None
    only: bool = False

    def cut(self, name: str, blocks: Iterable[Array]) -> Cut:
        """Cut the samples of a recording at its pauses, and make their features. Raises BadAudioError."""
        extractor, found, end = self.front.extractor, [], 0
        for start, samples in pieces(blocks, extractor.rate, extractor.shift):
            end = start + len(samples)
            for stretch in sounding(samples, extractor.rate, extractor.shift):
                if len(raw := extractor(samples[stretch])):
                    found.append(Piece(name, (start + stretch.start) / extractor.rate, raw))
        if not found:
            raise BadAudioError("it is silent, or under one frame")
        return Cut(name, end / extractor.rate, found)

    def transcribe(self, recording: Cut) -> Transcript:
        """The words of a recording, taken for one speaker's."""
        words = [word for said in self._of_speaker(recording.pieces, "") for word in said]
        return Transcript(recording.name, recording.seconds, words)

    def of_features(self, feats: Array) -> Transcript:
        """The words of one utterance's speaker-independent features."""
        (path,), _ = self._own.best_paths("", [Utterance("", feats)])
        return Transcript("", len(feats) * self._frame_seconds, self._timed(path, "", 0.0, ""))

    def by_found_speakers(self, recordings: Sequence[Cut], finder: SpeakerFinder) -> Iterator[Transcript]:
        """The words of each recording, once the pieces of all of them have been grouped into speakers."""
        every = [piece for each in recordings for piece in each.pieces]
        alone = (self.front.pipeline(piece.raw, self.front.cmvn([piece.raw])) for piece in every)
        described = (finder.described("", feats, piece.raw) for feats, piece in zip(alone, every, strict=True))
        numbers = grouped(progress(described, len(every), "voiceprints"), finder.plda, "the audio")[-1].tolist()
        places: dict[int, list[int]] = {}
        for place, number in enumerate(numbers):
            places.setdefault(number, []).append(place)
        log.info("found %d speakers in %d recordings", len(places), len(recordings))
        said: dict[int, list[Word]] = {}
        for number, own in enumerate(progress(places.values(), len(places), "speakers decoded"), 1):
            said |= zip(own, self._of_speaker([every[place] for place in own], f"speaker{number}"), strict=True)
        in_order = (said[place] for place in range(len(every)))
        for each in recordings:
            yield Transcript(each.name, each.seconds, [word for _ in each.pieces for word in next(in_order)])

    @cached_property
    def _own(self) -> SpeakerDecoder:
        return self.decoder.for_speaker(self.profile, self.only)

    @property
    def _frame_seconds(self) -> float:
        return self.front.extractor.frame_seconds if self.front.configs else _USUAL_FRAME_SECONDS

    def _of_speaker(self, speech: Sequence[Piece], speaker: str) -> Iterator[list[Word]]:
        """Yield the words of each of a speaker's pieces."""
        parts = math.ceil(sum(len(piece.raw) for piece in speech) / _MOST_FRAMES_AT_ONCE)
        groups = [speech[block] for block in even_blocks(len(speech), math.ceil(len(speech) / parts))]
        fixed_mean = self.profile.cmvn if self.profile and self.only else None
        for group in progress(groups, len(groups), f"{speaker or speech[0].name}, parts") if parts > 1 else groups:
            name = group[0].name
            cmvn = self.front.cmvn(each.raw for each in group) if fixed_mean is None else fixed_mean
            utterances = [Utterance(each.name, self.front.pipeline(each.raw, cmvn)) for each in group]
            if fault := misfit(self.decoder.si_model.gmm, np.concatenate([thinned(each.feats) for each in utterances])):
                log.warning("%s is not speech, or the features' config is wrong: %s", name, fault)
            for piece, path in zip(group, self._own.best_paths(name, utterances)[0], strict=True):
                yield self._timed(path, piece.name, piece.start, speaker)

    def _timed(self, path: BestPath, name: str, start: float, speaker: str) -> list[Word]:
        words, shift = self.decoder.words(path, name), self._frame_seconds
        if not (self.aligner and words):
            return [Word(word, math.nan, math.nan, speaker) for word in words]
        frames = word_frames(self.aligner.spans(path.words, path.pdfs), len(words))
        times = ([round(start + frame * shift, 4) for frame in pair] for pair in frames)
        return [Word(word, first, last, speaker) for word, (first, last) in zip(words, times, strict=True)]
