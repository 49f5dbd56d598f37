"""The public `System`: all that can be done with a model directory and no graph."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kaldi_ev.adapt.profile import StoredSpeaker
from kaldi_ev.api.adapters import Adapter
from kaldi_ev.api.arguments import PathLike, as_path, expect, is_path, on_files, options_of, voice_of_model
from kaldi_ev.api.profiles import Profile, stored_in
from kaldi_ev.audio.folders import Recording, as_key, recordings_in
from kaldi_ev.audio.pauses import trimmed
from kaldi_ev.audio.sound import BadAudioError
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.evaluate import plots
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.ownership import OutputFolder
from kaldi_ev.files.text import split_words
from kaldi_ev.kaldi.data_dir import DataDir
from kaldi_ev.kaldi.derived_data import ORIGINAL_NAMES, write_regrouped
from kaldi_ev.kaldi.model_file import KaldiModel, load_model
from kaldi_ev.kaldi.utterances import UtteranceTally
from kaldi_ev.methods.method_inputs import AdaptableModels, MethodInputs
from kaldi_ev.model.voice import Voice
from kaldi_ev.options import AdaptOptions, AudioOptions, JobOptions, SpaceOptions, TrainOptions, part
from kaldi_ev.pipeline import exporting
from kaldi_ev.pipeline.aligner import Aligner
from kaldi_ev.pipeline.enrolling import DirectoryEnroller, Enroller, Take
from kaldi_ev.pipeline.feature_check import check_features, check_pipeline
from kaldi_ev.pipeline.finding import FoundSpeakers, SpeakerFinder
from kaldi_ev.pipeline.front_end import FrontEnd, given_configs
from kaldi_ev.pipeline.profile_folder import ProfileFolder
from kaldi_ev.pipeline.speech_input import is_data_dir, open_speech
from kaldi_ev.pipeline.system import load_adaptable
from kaldi_ev.pipeline.training import TrainingDirs
from kaldi_ev.spaces.build import check_options
from kaldi_ev.util.arrays import Array
from kaldi_ev.util.threads import blas_threads

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _TrainingOptions(JobOptions, SpaceOptions):
    """Those of `kaldi-ev train`."""


class System:
    """A model directory of Kaldi's, with its final.ev if it has one. Get one from `System.load` or `System.train`.

    `adapter` is the `Adapter` of its models.
    """

    def __init__(self, folder: Path, si_model: KaldiModel, models: AdaptableModels, audio: AudioOptions) -> None:
        self.adapter = Adapter(models)
        self._folder, self._si_model, self._models = folder, si_model, models
        self._front = FrontEnd(folder, models, audio)

    @classmethod
    @on_files()
    def load(cls, ev_dir: PathLike, **configs: PathLike | None) -> System:
        """Load a model directory. `configs`, such as `mfcc_config`, are for one that does not record its features."""
        return cls(as_path(ev_dir), *load_adaptable(as_path(ev_dir)), options_of(AudioOptions, configs))

    @classmethod
    @on_files()
    def train(
        cls, data_dir: PathLike, lang_dir: PathLike, ali_dir: PathLike, ev_dir: PathLike, **options: object
    ) -> System:
        """Learn eigenvoices, write the directory `ev_dir`, and load it. All is as in `kaldi-ev train`."""
        data_dir, lang_dir, ali_dir, ev_dir = map(as_path, (data_dir, lang_dir, ali_dir, ev_dir))
        chosen = options_of(_TrainingOptions, options)
        check_options(chosen, bool(chosen.reference_models))
        given_configs(chosen)  # only to refuse a bad file before any work
        data, tally = DataDir.load(data_dir), UtteranceTally(chosen.max_skipped)
        training = TrainingDirs.load(lang_dir, ali_dir, chosen, chosen.phone_sets)
        check_features(data, ali_dir, training.si_model.gmm)
        speakers = training.accumulate(data, part(TrainOptions, chosen), tally, 1)
        with blas_threads(chosen.num_threads):
            eigenspace = training.write(ev_dir, speakers, chosen, data_dir)
        log.info("%s; wrote %s: %s", tally, ev_dir / "final.ev", eigenspace)
        return cls.load(ev_dir)

    @on_files()
    def features(self, audio: PathLike) -> Array:
        """The speaker-independent features (frames, dimensions) of a recording, with its own cepstral mean removed."""
        raw = self._raw(as_path(audio))
        return self._front.pipeline(raw, self._front.cmvn([raw]))

    @on_files()
    def enrol(
        self,
        lang_dir: PathLike,
        audio: PathLike | Sequence[PathLike],
        transcripts: str | Sequence[str | None] | None = None,
        *,
        profile: Profile | PathLike | None = None,
    ) -> Profile:
        """Return the profile of the one speaker of `audio`: a recording, a folder of them, or a list of those.

        `transcripts` has the words of each. By default they are in a .txt or .lab file beside it, if there is one. The
        result holds any earlier `profile` too. `lang_dir` may also be a graph directory.
        """
        recordings, takes = recordings_among(audio), []
        texts = [None] * len(recordings) if transcripts is None else _listed(transcripts, str)
        if len(texts) != len(recordings):
            raise KaldiEvError(f"there are {len(recordings)} recordings, and {len(texts)} transcripts")
        for recording, text in zip(recordings, texts, strict=True):
            words = recording.transcript() if text is None else split_words(expect(text, str, "a transcript"))
            try:
                takes.append(Take(as_key(recording.path.stem), self._raw(recording.path, trims=True), words or ()))
            except BadAudioError as error:
                log.warning("leaving out %s", error)
        earlier = self._stored(profile) or StoredSpeaker.new(self.adapter.gmm)
        enroller = self._enroller(as_path(lang_dir), any(take.words for take in takes))
        enrolled, added, repeats = enroller.add(earlier, takes)
        if not added + repeats:
            raise KaldiEvError("none of the recordings could be enrolled; the warnings say why")
        if repeats:
            log.warning("%d recordings are in the profile already, and do not count again", repeats)
        return Profile(enrolled)

    @on_files()
    def enrol_all(self, lang_dir: PathLike, speech: PathLike, profile_dir: PathLike) -> dict[str, Path]:
        """Enrol every speaker of `speech`, as `kaldi-ev enrol` does, and return each one's file in `profile_dir`."""
        lang_dir, speech, profiles = as_path(lang_dir), as_path(speech), self._profiles(as_path(profile_dir))
        if profiles.folder.suffix == ".profile" and not profiles.folder.is_dir():
            raise KaldiEvError(f"{profiles.folder} is to be a folder, which gets a file <speaker>.profile for each")
        with open_speech(speech, self._front, trims=True) as data:
            self._check(data)
            enroller = self._enroller(lang_dir, (data.path / "text").exists())
            return DirectoryEnroller(enroller, profiles).enrol(data, has_lasting_keys=is_data_dir(speech))

    @on_files()
    def find_speakers(
        self, speech: PathLike, new_data_dir: PathLike | None = None, *, plot: bool = False, **limits: object
    ) -> dict[str, str]:
        """Return each utterance's speaker, and write any `new_data_dir`, as `kaldi-ev find-speakers` does."""
        finder, chosen = SpeakerFinder.load(self._folder), options_of(JobOptions, limits)
        target = None if new_data_dir is None else _new_data_dir(as_path(new_data_dir), as_path(speech))
        if plot:
            plots.require_matplotlib()
        with open_speech(as_path(speech), self._front) as data, Outputs() as outputs:
            self._check(data)
            folder, tally = target and OutputFolder(target, outputs), UtteranceTally(chosen.max_skipped)
            found = FoundSpeakers.among(data, finder.describe(data, tally, chosen.num_threads), finder.plda)
            if folder and plot:
                speakers = [found.data.utt2spk[utt] for utt in found.data.order]
                folder.put("speakers.png", plots.found_speakers(finder.plda.project(found.prints.vectors, 2), speakers))
            elif folder:
                folder.drop("speakers.png")
            if folder:
                write_regrouped(found.data, folder)
        log.info("%s%s", tally, f"; wrote {target}" if target else "")
        return found.data.utt2spk

    @on_files()
    def export(self, speaker: Profile | Voice | PathLike, model_dir: PathLike) -> None:
        """Write an ordinary Kaldi model directory for a profile or a voice."""
        check_pipeline(self._folder, self.adapter.gmm)
        if isinstance(speaker, Voice):
            voice, cmvn = voice_of_model(speaker, self.adapter.gmm, self.adapter.sat_gmm), None
        else:
            stored = self._stored(speaker)
            voice, cmvn = self.adapter.voice_of(speaker), stored.cmvn if stored else None
        model = load_model(self._folder / "final.mdl")
        exporting.export(self._front, model, voice, cmvn, as_path(model_dir))

    def _raw(self, path: Path, trims: bool = False) -> Array:
        try:
            extractor = self._front.extractor
            samples = self._front.reader.whole(path)
            if not len(raw := extractor(trimmed(samples, extractor.rate, extractor.shift) if trims else samples)):
                raise BadAudioError("it is under one frame")
        except BadAudioError as error:
            raise BadAudioError(f"{path}: {error}") from None
        return raw

    def _check(self, data: DataDir) -> None:
        check_features(data, self._folder, self.adapter.gmm)

    def _stored(self, profile: Profile | PathLike | None) -> StoredSpeaker | None:
        return stored_in(profile, self.adapter.gmm, self._folder)

    def _profiles(self, folder: Path) -> ProfileFolder:
        return ProfileFolder(folder, self.adapter.gmm, self._folder)

    def _enroller(self, lang_dir: Path, aligns: bool) -> Enroller:
        aligner = Aligner(self._folder, self._si_model, lang_dir) if aligns else None
        return Enroller(MethodInputs(self._models, AdaptOptions()), self._front, aligner)


def recordings_among(audio: object) -> list[Recording]:
    """The recordings in a caller's file or folder, or in a list of those."""
    paths = [audio] if is_path(audio) else _listed(audio, Path)
    return [recording for path in paths for recording in recordings_in(as_path(path))]


def _listed(values: Any, single: type) -> list[Any]:
    """A caller's list; or a list of their one value, if that is of the type `single` or can be no list."""
    return [values] if isinstance(values, single) or not hasattr(values, "__iter__") else list(values)


def _new_data_dir(folder: Path, speech: Path) -> Path:
    if folder.exists() and speech.exists() and folder.samefile(speech):
        raise KaldiEvError(f"{folder} is the data directory itself; name a new one")
    has_data = any((folder / name).exists() for name in ("utt2spk", "feats.scp"))
    if has_data and not (folder / ORIGINAL_NAMES).exists():
        raise KaldiEvError(f"{folder} holds other data; name a new folder")
    return folder
