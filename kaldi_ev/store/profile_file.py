"""A speaker's profile on disk, and the state that earlier releases wrote in its place. See docs/formats.md."""

import struct
from pathlib import Path

import numpy as np

from kaldi_ev.adapt.profile import StoredSpeaker
from kaldi_ev.files.inputs import read_object
from kaldi_ev.files.source import ByteSource
from kaldi_ev.stats.moments import PosteriorMix, Stats
from kaldi_ev.store import tensors
from kaldi_ev.store.stats_file import STATS_MARK, read_stats
from kaldi_ev.tables.matrices import describe
from kaldi_ev.util.arrays import Array, triangle

KIND, VERSION = "a speaker's profile", 1
PROFILE_MARK = b"<EvProfile> "
REPLACEABLE = rb"(\S+ )?\0B<Ev(Stats|Profile)> "  # how the files start that a profile may take the place of
_MOST_IN_FULL = 100_000  # offsets, which is about what one short sentence gives
_MOST_OFFSET = float(np.finfo(np.float16).max)


def encode_profile(profile: StoredSpeaker) -> bytes:
    """The bytes of a profile's file. The mean offsets are most of it, so if they are many they get half precision."""
    stats = profile.stats
    offsets = np.clip(stats.first / np.maximum(stats.count, 1e-30)[:, None], -_MOST_OFFSET, _MOST_OFFSET)
    arrays = {
        "fingerprint": profile.fingerprint,
        "gaussians": stats.gaussians.astype("<i4"),
        "count": stats.count.astype("<f4"),
        "offsets": offsets.astype("<f4" if offsets.size <= _MOST_IN_FULL else "<f2"),
    }
    if stats.outer is not None:
        rows, columns, _ = triangle(stats.outer.shape[1])
        arrays["outer"] = stats.outer[:, rows, columns].astype("<f8")
    if stats.terms is not None:
        arrays["terms"] = stats.terms.astype("<f4")
    if profile.cmvn is not None:
        arrays["cmvn"] = profile.cmvn.astype("<f8")
    header = {"heard": list(profile.heard), "supervised": stats.posterior_mix.supervised}
    body = tensors.encode(KIND, VERSION, header, arrays)
    return b"\0B" + PROFILE_MARK + struct.pack("<Q", len(body)) + body


def load_profile(path: Path) -> StoredSpeaker:
    """Read a profile, or a state of an earlier release, which is a profile with no cepstral mean."""
    return read_object(path, _read)


def _read(source: ByteSource) -> StoredSpeaker:
    if source.peek(len(STATS_MARK)) == STATS_MARK:
        state = read_stats(source)
        return StoredSpeaker(state.stats.si, state.fingerprint, state.parts, name=source.name)
    if not PROFILE_MARK.startswith(source.peek(len(PROFILE_MARK))):
        source.fail(f"expected a speaker's profile or state, found {describe(source)}")
    size = struct.unpack("<Q", source.read(len(PROFILE_MARK) + 8)[-8:])[0]
    header, arrays = tensors.decode(source.read(source.within(size, "bytes", 1 << 32)), source.name, KIND, VERSION)
    with tensors.damage_reported(source.name):
        stats, heard = _stats(arrays, header["supervised"] is True), tuple(map(str, header["heard"]))
        return StoredSpeaker(stats, arrays["fingerprint"], heard, arrays.get("cmvn"), source.name)


def _stats(arrays: dict[str, Array], supervised: bool) -> Stats:
    gaussians, count, dim = arrays["gaussians"], arrays["count"], arrays["fingerprint"].shape[1] // 2
    if arrays["offsets"].shape != (*gaussians.shape, dim) or (np.diff(gaussians, prepend=-1) <= 0).any():
        raise ValueError("its arrays do not fit together")
    outer = arrays["outer"][:, triangle(dim + 1)[2]] if "outer" in arrays else None
    first = count[:, None] * arrays["offsets"]
    return Stats(gaussians, count, first, outer, arrays.get("terms"), PosteriorMix(supervised=supervised))
