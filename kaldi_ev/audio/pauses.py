"""Cutting a long recording at its pauses, while it is being read."""

from collections.abc import Iterable, Iterator

import numpy as np

from kaldi_ev.audio.sound import SILENCE
from kaldi_ev.util.arrays import Array

_LONGEST_SECONDS = 30  # a longer recording is cut
_SHORTEST_SECONDS = 10  # of a piece, but for the last
_PAUSE_SECONDS = 0.3  # longer than the closure of a stop, and about the shortest pause between phrases


def pieces(blocks: Iterable[Array], rate: int, shift: int) -> Iterator[tuple[int, Array]]:
    """Yield the pieces of a recording, each after the number of its first sample, which is a multiple of `shift`.

    A cut goes into the quietest stretch that leaves the piece neither too short nor too long.
    """
    start, held = 0, np.zeros(0, np.float32)
    longest, shortest, width = (
        max(round(seconds * rate / shift), 1) for seconds in (_LONGEST_SECONDS, _SHORTEST_SECONDS, _PAUSE_SECONDS)
    )
    for block in blocks:
        held = np.concatenate([held, block])
        while len(held) > (longest + width) * shift:
            frames = held[shortest * shift : longest * shift].reshape(-1, shift)
            loudness = np.convolve(frames.std(axis=1), np.ones(width), "valid")
            cut = (shortest + int(loudness.argmin()) + width // 2) * shift
            yield start, held[:cut]
            start, held = start + cut, held[cut:]
    if len(held):
        yield start, held


def sounding(samples: Array, rate: int, shift: int) -> list[slice]:
    """The stretches of `samples` that lie between long digital silences, which would ruin the cepstral mean.

    Each starts at a multiple of `shift`, and keeps a pause's length of the silence on either side.
    """
    frames, margin = samples[: len(samples) // shift * shift].reshape(-1, shift), round(_PAUSE_SECONDS * rate / shift)
    heard = np.flatnonzero(np.ptp(frames, axis=1) > 2 * SILENCE)
    runs = np.split(heard, np.flatnonzero(np.diff(heard) > 3 * margin) + 1) if len(heard) else []
    return [slice(max(int(run[0]) - margin, 0) * shift, (int(run[-1]) + 1 + margin) * shift) for run in runs]


def trimmed(samples: Array, rate: int, shift: int) -> Array:
    """The `sounding` stretches of `samples`, one after another."""
    return np.concatenate([samples[:0], *(samples[stretch] for stretch in sounding(samples, rate, shift))])
