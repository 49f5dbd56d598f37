"""Enrolling a speaker: from their raw features, and any transcripts, to a profile. See docs/enrolment.md."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldi_ev import tuning
from kaldi_ev.adapt.em_loop import Adaptation
from kaldi_ev.adapt.posterior_source import PosteriorSource
from kaldi_ev.adapt.profile import StoredSpeaker, digest_of, mark_of, split_mark
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.ownership import OutputFolder
from kaldi_ev.files.text import read_lists
from kaldi_ev.kaldi.data_dir import DataDir
from kaldi_ev.kaldi.features import unnormalised_as
from kaldi_ev.methods.method_inputs import MethodInputs
from kaldi_ev.model.gmm import MAX_FEATURE
from kaldi_ev.model.voice import Voice
from kaldi_ev.pipeline.aligner import Aligner
from kaldi_ev.pipeline.front_end import FrontEnd
from kaldi_ev.pipeline.profile_folder import ProfileFolder
from kaldi_ev.stats.posteriors import Posteriors, Utterance
from kaldi_ev.store.profile_file import encode_profile
from kaldi_ev.tables.table_reader import listed_matrices
from kaldi_ev.util.arrays import Array, with_ones
from kaldi_ev.util.progress import progress

log = logging.getLogger(__name__)


class Take(NamedTuple):
    """An utterance to enrol: its `key`, its `raw` features, and its `words` as typed, which may be none.

    `has_lasting_key` says that other speech will never come under that key, as it may under a file's name.
    """

    key: str
    raw: Array
    words: Sequence[str] = ()
    has_lasting_key: bool = False

    @property
    def mark(self) -> str:
        """What a profile knows it by."""
        return f"{mark_of(self.key, self.raw)} {digest_of(self.raw)}"


class Enrolment(NamedTuple):
    """A speaker's new `profile`, how many utterances it has `added`, and how many `repeats` it held already."""

    profile: StoredSpeaker
    added: int
    repeats: int


class Enroller:
    """Adds speech to speakers' profiles. The `aligner` is needed only for speech with transcripts."""

    def __init__(self, inputs: MethodInputs, front: FrontEnd, aligner: Aligner | None) -> None:
        self._front, self._aligner, self._silence = front, aligner, inputs.models.silence_pdfs
        self._transcribed = Adaptation(inputs, PosteriorSource.TRANSCRIPT)
        self._untranscribed = Adaptation(inputs, PosteriorSource.UBM)

    def add(self, profile: StoredSpeaker, takes: Sequence[Take]) -> Enrolment:
        """Add to `profile` the takes that it lacks. One whose transcript cannot be aligned is named and left out."""
        new = list(_unheard(profile, takes))
        transcripts = [sum(bool(take.words) for take in each) for each in (takes, new)]
        if transcripts[0] > transcripts[1] and profile.stats.total and not profile.stats.posterior_mix.supervised:
            log.warning("%s may hold this speech without its transcripts; to use those, delete it first", profile.name)
        usable = self._aligned(profile, new) if new else []
        if usable:
            profile = self._under_new_mean(profile, [take.raw for take, _ in usable])
            speech = [Utterance(take.key, self._front.pipeline(take.raw, profile.cmvn), post) for take, post in usable]
            for adaptation, is_aligned in ((self._transcribed, True), (self._untranscribed, False)):
                if own := [each for each in speech if bool(each.posteriors) is is_aligned]:
                    voice = adaptation.for_other_speech.given(profile).adapt(own).voice
                    profile = profile.joined(adaptation.accumulate(own, voice), [])
            profile = replace(profile, heard=(*profile.heard, *(take.mark for take, _ in usable)))
        return Enrolment(profile, len(usable), len(takes) - len(new))

    def _aligned(self, profile: StoredSpeaker, takes: list[Take]) -> list[tuple[Take, Posteriors | None]]:
        """The usable takes, each with the alignment of any transcript."""
        if not any(take.words for take in takes):
            return [(take, None) for take in takes]
        cmvn = self._front.cmvn(take.raw for take in takes)
        speech = [Utterance(take.key, self._front.pipeline(take.raw, cmvn)) for take in takes]
        voice, usable = self._untranscribed.given(profile).adapt(speech).voice, []
        for take, utterance in zip(takes, speech, strict=True):
            outcome = self._alignment(voice, utterance.feats, take.words) if take.words else None
            if isinstance(outcome, str):
                log.warning("leaving out '%s', which cannot be aligned: %s", take.key, outcome)
            else:
                usable.append((take, outcome))
        return usable

    def _alignment(self, voice: Voice, feats: Array, typed: Sequence[str]) -> Posteriors | str:
        """The alignment of a transcript, or the reason why there is none."""
        assert self._aligner
        lexicon = self._aligner.lexicon
        words = lexicon.vocabulary.numbers(typed)
        unknown = [word for word, number in words if number is None]
        if unknown and (lexicon.unknown_word is None or 2 * len(unknown) > len(words)):
            advice = "; write numbers as words" if any(map(str.isdigit, "".join(unknown))) else ""
            return f"{lexicon.folder / 'words.txt'} lacks {len(unknown)} of its words, such as '{unknown[0]}'{advice}"
        said, silence = [number or lexicon.unknown_word or 0 for _, number in words], self._silence
        path = self._aligner.path(said, voice.likes(feats))
        is_right = path.is_whole
        if is_right and (shortfall := _shortfall(voice, feats, path.pdfs, silence)) > tuning.SURE_SHORTFALL:
            decoy = self._aligner.path(said, voice.likes(feats[::-1])).pdfs  # the same words, on the speech backwards
            is_right = shortfall < tuning.DECOY_SHARE * _shortfall(voice, feats[::-1], decoy, silence)
        return Posteriors.from_alignment(path.pdfs) if is_right else "its transcript is not what is said"

    def _under_new_mean(self, profile: StoredSpeaker, raws: list[Array]) -> StoredSpeaker:
        """The profile with `raws` in its cepstral mean, and with its statistics moved to match."""
        cmvn = self._front.cmvn(raws)
        if profile.cmvn is None:
            return replace(profile, cmvn=cmvn)
        cmvn, sample = unnormalised_as(cmvn + profile.cmvn, profile.cmvn), np.concatenate(raws)
        old, new = (self._front.pipeline(sample, each).astype(np.float64) for each in (profile.cmvn, cmvn))
        # A new mean shifts the features, and this regression finds that exactly. New variances it only comes close to.
        points, dim = with_ones(old), old.shape[1]
        change = np.linalg.solve(points.T @ points + np.diag([1.0] * dim + [0.0]), points.T @ (new - old)).T
        stats = profile.stats.mapped(np.eye(dim, dim + 1) + change, self._transcribed.unadapted.gmm)
        return replace(profile, stats=stats, cmvn=cmvn)


def _unheard(profile: StoredSpeaker, takes: Sequence[Take]) -> Iterator[Take]:
    digest_by_mark = dict(map(split_mark, profile.heard))
    heard = {split_mark(mark)[1] for mark in profile.heard}
    for take in takes:
        mark, digest = split_mark(take.mark)
        is_known_by_key = mark in digest_by_mark and (take.has_lasting_key or not digest_by_mark[mark])
        if digest not in heard and not is_known_by_key:
            heard.add(digest)
            yield take


def _shortfall(voice: Voice, feats: Array, pdfs: Array, silence: Array) -> float:
    """How far the aligned `pdfs` score below each frame's best pdf, as a share of how far an average pdf does.

    Frames count unless both the aligned and the best pdf are `silence`.
    """
    if len(pdfs) != len(feats):
        return np.inf
    aligned, average, start = 0.0, 1e-9, 0
    for likes in voice.likes(feats):
        own, start = pdfs[start : start + len(likes)], start + len(likes)
        counts = ~(np.isin(own, silence) & np.isin(likes.argmax(axis=1), silence))
        best = likes.max(axis=1)
        aligned += float(counts @ (best - likes[np.arange(len(likes)), own]))
        average += float(counts @ (best - likes.mean(axis=1)))
    return aligned / average


@dataclass(frozen=True)
class DirectoryEnroller:
    """Enrols each speaker of a data directory into the folder `profiles`."""

    enroller: Enroller
    profiles: ProfileFolder

    def enrol(self, data: DataDir, has_lasting_keys: bool) -> dict[str, Path]:
        """Write the profiles, all or none, and return the file of each speaker who has one."""
        text = read_lists(data.path / "text") if (data.path / "text").exists() else {}
        if untranscribed := sum(not text.get(utt) for utt in data.utt2spk):
            where = "in the file text" if has_lasting_keys else "such as memo.txt beside memo.wav"
            total = len(data.order)
            log.info("%d of %d utterances have no transcript %s, and are enrolled without", untranscribed, total, where)
        files, speakers = {}, data.speakers()
        with Outputs() as outputs, listed_matrices(data.path / "feats.scp") as table:
            target = OutputFolder(self.profiles.folder, outputs)
            for speaker, keys in progress(speakers.items(), len(speakers), "speakers enrolled"):
                raws = {key: _usable(key, table.take(key), data) for key in keys}
                takes = [Take(key, raw, text.get(key, ()), has_lasting_keys) for key, raw in raws.items() if raw.size]
                earlier = self.profiles.get(speaker) or StoredSpeaker.new(self.profiles.gmm)
                (profile, added, repeats), path = self.enroller.add(earlier, takes), self.profiles.path(speaker)
                if added:
                    target.put(path.name, encode_profile(profile))
                if added or profile.stats.total:
                    files[speaker] = path
                    log.info("%s: utterances added: %d; held already: %d", path, added, repeats)
                else:
                    log.warning("speaker '%s' has no usable speech, and gets no profile", speaker)
            if not files:
                raise KaldiEvError(f"no utterance of {data.name} could be enrolled")
        return files


def _usable(key: str, raw: Array | None, data: DataDir) -> Array:
    """The raw features of an utterance; or, after a warning, an empty array."""
    if raw is None or not raw.size:
        log.warning("leaving out '%s': %s", key, data.faults.get(key, f"{data.name} has no features for it"))
    elif not (np.abs(raw) < MAX_FEATURE).all():
        log.warning("leaving out '%s': its features hold NaN, infinity or huge values", key)
    else:
        return raw
    return np.zeros(0)
