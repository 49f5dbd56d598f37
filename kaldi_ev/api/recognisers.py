"""The public `Recogniser`: a system and a graph."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from numpy.typing import ArrayLike

from kaldi_ev.api.arguments import (
    PathLike,
    as_path,
    is_path,
    made_by_load,
    on_files,
    options_of,
    utterance,
    voice_of_model,
)
from kaldi_ev.api.profiles import Profile
from kaldi_ev.api.systems import System, recordings_among
from kaldi_ev.audio.folders import Recording, names_of
from kaldi_ev.audio.sound import BadAudioError
from kaldi_ev.audio.timed_words import Transcript
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.evaluate.decoded_dir import DirectoryOptions, decode_directory
from kaldi_ev.files.paths import present
from kaldi_ev.kaldi.lexicon import LEXICON
from kaldi_ev.kaldi.utterances import UtteranceTally
from kaldi_ev.model.voice import Voice
from kaldi_ev.options import AudioOptions, DecodeOptions, JobOptions, PlanOptions, UnitOptions, declared, part
from kaldi_ev.pipeline.aligner import Aligner
from kaldi_ev.pipeline.finding import SpeakerFinder
from kaldi_ev.pipeline.recogniser import EmbeddedDecoder
from kaldi_ev.pipeline.speech_input import is_data_dir
from kaldi_ev.pipeline.transcriber import Cut, Transcriber
from kaldi_ev.stats.posteriors import Utterance
from kaldi_ev.util.arrays import numbers
from kaldi_ev.util.progress import progress

log = logging.getLogger(__name__)
OPTIONS = [  # those of `Recogniser.load`
    each.name for each in (*declared(DecodeOptions), *declared(AudioOptions)) if not hasattr(UnitOptions, each.name)
]


@dataclass(frozen=True)
class _Options(AudioOptions, PlanOptions):
    """All that a recogniser is loaded with."""


class Recogniser:
    """A model directory and a decoding graph, ready to adapt and recognise. Get one from `Recogniser.load`.

    `system` is the `System` of that directory.
    """

    def __init__(self, decoder: EmbeddedDecoder, system: System) -> None:
        self._decoder, self.system = made_by_load(decoder, EmbeddedDecoder, self), system

    @classmethod
    @on_files()
    def load(cls, ev_dir: PathLike, graph_dir: PathLike, **options: object) -> Recogniser:
        """Load the two directories.

        The `options` are those of `kaldi-ev decode` for the method and the search, and those such as `mfcc_config`.
        """
        chosen = options_of(_Options, options, OPTIONS)
        decoder = EmbeddedDecoder.load(as_path(ev_dir), as_path(graph_dir), part(PlanOptions, chosen))
        return cls(decoder, System(decoder.folder, decoder.si_model, decoder.inputs.models, chosen))

    @on_files()
    def transcribe(
        self,
        audio: PathLike | ArrayLike,
        *,
        rate: float | None = None,
        profile: Profile | PathLike | None = None,
        profile_only: bool = False,
    ) -> Transcript:
        """Adapt to the speaker of one recording, and return its words with their times.

        `audio` is a file; or samples from -1 to 1, with their `rate`; or speaker-independent features. A `profile` is
        refined, or with `profile_only` used as it is.
        """
        transcriber, front = self._transcriber(profile, profile_only), self.system._front
        if is_path(audio):
            if (path := as_path(audio)).is_dir():
                raise KaldiEvError(f"{path} is a folder; transcribe_all takes those")
            try:
                return transcriber.transcribe(transcriber.cut(path.stem, front.reader.blocks(path)))
            except BadAudioError as error:
                raise KaldiEvError(f"{path}: {error}") from None
        if rate is None:
            return transcriber.of_features(utterance(self.system.adapter.gmm, audio).feats)  # type: ignore[arg-type]
        samples, rates = numbers(audio, "the samples"), numbers(rate, "the rate's values", float)
        if samples.ndim not in (1, 2) or rates.ndim or not samples.size or samples.size > len(samples) ** 2:
            raise KaldiEvError(f"the samples have the shape {samples.shape}, and need (frames) or (frames, channels)")
        if abs(samples).max() > 100:
            raise KaldiEvError("the samples must lie from -1 to 1; divide 16-bit ones by 32768")
        return transcriber.transcribe(transcriber.cut("", [front.reader.converted(samples, float(rates))]))

    def transcribe_all(
        self,
        audio: PathLike | Sequence[PathLike],
        *,
        profile: Profile | PathLike | None = None,
        profile_only: bool = False,
        find_speakers: bool = False,
        times: bool = True,
        max_skipped: float = JobOptions.max_skipped,
    ) -> Iterator[Transcript]:
        """Yield the transcript of each recording in a file, a folder, or a list of those, as `kaldi-ev transcribe`.

        A bad recording is named in a warning. KaldiEvError comes at the end, if they are more than `max_skipped`.
        """
        with on_files():
            if find_speakers and profile is not None:
                raise KaldiEvError("a profile is of one speaker, so it does not go with finding speakers")
            if is_path(audio) and is_data_dir(as_path(audio)):
                raise KaldiEvError(f"{audio} is a data directory of Kaldi's; kaldi-ev decode takes those")
            tally = UtteranceTally(options_of(JobOptions, {"max_skipped": max_skipped}).max_skipped)
            transcriber = self._transcriber(profile, profile_only, times)
            finder = SpeakerFinder.load(self._decoder.folder) if find_speakers else None
            cuts = _usable(transcriber, recordings_among(audio), tally)
            if not finder:
                yield from map(transcriber.transcribe, cuts)
            elif every := list(cuts):
                yield from transcriber.by_found_speakers(every, finder)
            log.info("%s", tally)
            tally.check("the audio")

    def enrol(
        self,
        audio: PathLike | Sequence[PathLike],
        transcripts: str | Sequence[str | None] | None = None,
        *,
        profile: Profile | PathLike | None = None,
    ) -> Profile:
        """As `System.enrol`, with the pronunciations that lie beside the graph."""
        return self.system.enrol(self._decoder.graph_dir, audio, transcripts, profile=profile)

    def adapt(self, utterances: Iterable[ArrayLike], *, profile: Profile | PathLike | None = None) -> Voice:
        """Return the voice of one speaker's `utterances` (frames, dimensions), adapted on a first pass over them."""
        return self._decoder.for_speaker(self.system._stored(profile)).adapt("", self._speech(utterances))[1].voice

    def decode(
        self,
        utterances: Iterable[ArrayLike],
        *,
        profile: Profile | PathLike | None = None,
        voice: Voice | None = None,
    ) -> list[list[str]]:
        """Adapt to one speaker, and return the words of each of their `utterances` (frames, dimensions).

        A `profile` is refined. With a `voice` there is one search with it, and no adapting.
        """
        speech, adapter = self._speech(utterances), self.system.adapter
        if voice is None:
            return list(self._decoder.for_speaker(self.system._stored(profile)).decode("", speech)[0].values())
        voice = voice_of_model(voice, adapter.gmm, adapter.sat_gmm)
        return list(self._decoder.recognise(voice, speech).values())

    @on_files()
    def decode_dir(self, speech: PathLike, decode_dir: PathLike, **options: Any) -> dict[str, list[str]]:
        """Do what `kaldi-ev decode` does, with its other `options`, and return each utterance's words."""
        paths, chosen = (as_path(speech), as_path(decode_dir)), options_of(DirectoryOptions, options)
        return decode_directory(self._decoder, self.system._front, *paths, chosen)

    def _speech(self, utterances: Any) -> list[Utterance]:
        listed = utterances if isinstance(utterances, Iterable) else [utterances]
        return [utterance(self.system.adapter.gmm, feats, key=str(number)) for number, feats in enumerate(listed)]

    @cached_property
    def _aligner(self) -> Aligner | None:
        decoder = self._decoder
        for path in (decoder.graph_dir / LEXICON, decoder.folder / "tree"):
            if not present(path):
                log.warning("the words get no times, since there is no %s", path)
                return None
        return Aligner(decoder.folder, decoder.si_model, decoder.graph_dir)

    def _transcriber(self, profile: Profile | PathLike | None, only: bool, times: bool = True) -> Transcriber:
        if only and profile is None:
            raise KaldiEvError("--profile-only needs a profile")
        aligner = self._aligner if times else None
        return Transcriber(self._decoder, self.system._front, aligner, self.system._stored(profile), only)


def _usable(transcriber: Transcriber, recordings: list[Recording], tally: UtteranceTally) -> Iterator[Cut]:
    """Yield each recording that can be used, cut at its pauses. The others are counted in `tally`."""
    named = zip(names_of(recordings), recordings, strict=True)
    for name, (path, _) in progress(named, len(recordings), "recordings"):
        try:
            cut = transcriber.cut(name, transcriber.front.reader.blocks(path))
        except BadAudioError as error:
            tally.skip("", {str(path): str(error)}, nothing_left=False)
        else:
            tally.done += 1
            yield cut
