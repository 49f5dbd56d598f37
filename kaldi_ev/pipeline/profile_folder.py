"""A folder of speakers' profiles, and how a decode starts from them."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

from kaldi_ev.adapt.em_loop import Adaptation
from kaldi_ev.adapt.profile import StoredSpeaker
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.paths import present, require_folder
from kaldi_ev.kaldi.data_dir import DataDir
from kaldi_ev.kaldi.voices import file_name
from kaldi_ev.model.gmm import Gmm
from kaldi_ev.options import ProfileOptions
from kaldi_ev.store.profile_file import load_profile

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ProfileFolder:
    """The profiles in `folder`, which must be for the si model `gmm`. Messages call that `model`."""

    folder: Path
    gmm: Gmm
    model: object

    def path(self, speaker: str) -> Path:
        """The speaker's file: <speaker>.profile, or the <speaker>.state of an earlier release if only that exists."""
        profile, state = (self.folder / file_name(speaker, suffix) for suffix in (".profile", ".state"))
        return state if present(state) and not present(profile) else profile

    def get(self, speaker: str) -> StoredSpeaker | None:
        """The speaker's profile, or None if they have none."""
        path = self.path(speaker)
        return load_profile(path).of_model(self.gmm, self.model) if present(path) else None

    def adaptations(self, adaptation: Adaptation, only: bool, labels: Mapping[str, str]) -> Callable[[str], Adaptation]:
        """A function that gives `adaptation` for one speaker, or for an utterance of theirs that `labels` has."""
        of_speaker = lru_cache(maxsize=1)(lambda speaker: adaptation.given(self.get(speaker), only))
        return lambda key: of_speaker(labels.get(key, key))


def check_profile_options(options: ProfileOptions, find_speakers: bool) -> None:
    """Raise KaldiEvError for options of profiles that do not go together, or for a folder that is missing."""
    if options.profile_only and not options.profiles:
        raise KaldiEvError("--profile-only needs --profiles")
    if options.profiles and find_speakers:
        raise KaldiEvError("--profiles goes by the speakers' names, so it does not go with --find-speakers")
    if options.profiles:
        require_folder(options.profiles, "a folder of profiles")


def with_profiles(data: DataDir, profiles: ProfileFolder, only: bool) -> tuple[DataDir, bool]:
    """Check each speaker's profile. Returns `data`, with their cepstral means if `only`; and whether all have one."""
    cmvn, lacking, speakers = dict(data.cmvn or {}), [], data.speakers()
    for speaker in speakers:
        if not (profile := profiles.get(speaker)):
            lacking.append(speaker)
        elif only and profile.cmvn is not None:
            cmvn[speaker] = profile.cmvn
    if lacking:
        log.log(
            logging.WARNING if len(lacking) == len(speakers) else logging.INFO,
            "%d of %d speakers, such as '%s', have no profile in %s, and are decoded without",
            *(len(lacking), len(speakers), lacking[0], profiles.folder),
        )
    return replace(data, cmvn=cmvn or None), not lacking
