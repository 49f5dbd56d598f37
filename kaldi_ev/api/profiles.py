"""The public `Profile`."""

from __future__ import annotations

from kaldi_ev.adapt.profile import StoredSpeaker
from kaldi_ev.api.arguments import PathLike, as_path, expect, is_path, made_by_load, on_files
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import Outputs, refuse_other_kind
from kaldi_ev.model.gmm import Gmm
from kaldi_ev.store.profile_file import REPLACEABLE, encode_profile, load_profile


class Profile:
    """What is known of one speaker, for one model. Get one from `enrol` or `Profile.load`. It never changes."""

    def __init__(self, stored: StoredSpeaker) -> None:
        self._stored = made_by_load(stored, StoredSpeaker, self)

    @classmethod
    @on_files()
    def load(cls, path: PathLike) -> Profile:
        """Read a profile, or the saved state of an `IncrementalSpeaker`."""
        place = as_path(path)
        if place.is_dir() or not place.exists():
            fault, folder = ("is a folder", place) if place.is_dir() else ("does not exist", place.parent)
            others = ", ".join(map(str, sorted(folder.glob("*.profile"))[:5]))
            raise KaldiEvError(f"the profile {place} {fault}" + f"; there are these: {others}" * bool(others))
        return cls(load_profile(place))

    @on_files()
    def save(self, path: PathLike) -> None:
        """Write the profile to a file. One there that is neither a profile nor statistics of ours is refused."""
        with Outputs() as outputs:
            refuse_other_kind(as_path(path), REPLACEABLE)
            outputs.put(as_path(path), encode_profile(self._stored))

    @property
    def frames(self) -> float:
        """The frames of speech in the profile. Silence hardly counts."""
        return self._stored.stats.total


def stored_in(profile: Profile | PathLike | None, gmm: Gmm, model: object = "this model") -> StoredSpeaker | None:
    """What a caller's `profile`, or its file, holds. It must be for the si model `gmm`."""
    if profile is None:
        return None
    loaded = Profile.load(as_path(profile)) if is_path(profile) else expect(profile, Profile, "profile")
    return loaded._stored.of_model(gmm, model)
