"""Reading a recording as one channel at a model's rate, on the scale of 16-bit samples, which is Kaldi's."""

from __future__ import annotations

import io
import logging
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.inputs import open_input
from kaldi_ev.util.arrays import Array

log = logging.getLogger(__name__)
FULL_SCALE = 32768
_BLOCK = 1 << 17
SILENCE = 2.0  # the peak of a recording that holds only dither
_LOWEST_RATE, _HIGHEST_RATE = 1000, 1_000_000
_UNKNOWN_SIZE = 0x7FFF0000  # a program that writes WAV into a pipe claims about this many bytes, or more
# What libsndfile notes of a file that ends early. It reads what is there, and raises no error.
_SHORT_DATA = re.compile(r"^\s*(?:data|SSND|Data Size)\s*: (\d+) \(should be (\d+)\)", re.MULTILINE)
_LEAST_READ = 0.9  # of an MP3, whose tags may follow. With no length in it, libsndfile stops at a guess
_NO_END = "lacks an end-of-stream bit"


class BadAudioError(KaldiEvError):
    """One recording cannot be used. The message is the cause, and the caller names the recording."""


@dataclass(frozen=True)
class SoundReader:
    """Reads recordings for a model of this sampling `rate`. It warns once of each rate that is lower."""

    rate: int
    _warned: set[float] = field(default_factory=set)

    def blocks(self, place: Path | str, channel: int | None = None) -> Iterator[Array]:
        """Yield the samples of a file, or of an entry of a wav.scp, in blocks. Channels are mixed, unless one is named.

        Raises BadAudioError, perhaps only after the last block.
        """
        import soundfile
        import soxr

        peak, frames = 0.0, 0
        try:
            with _opened(place) as stream, soundfile.SoundFile(stream) as sound:
                self._check_rate(sound.samplerate, place)
                if (channel or 0) >= sound.channels:
                    raise BadAudioError(f"it has no channel {channel}")
                resampler = soxr.ResampleStream(sound.samplerate, self.rate, 1)
                while len(block := sound.read(_BLOCK, "float32", always_2d=True)):
                    samples = _checked(FULL_SCALE * (block.mean(axis=1) if channel is None else block[:, channel]))
                    peak, frames = max(peak, float(np.ptp(samples)) / 2), frames + len(samples)
                    yield samples if sound.samplerate == self.rate else resampler.resample_chunk(samples)
                yield resampler.resample_chunk(np.zeros(0, np.float32), last=True)
                if _is_cut_short(sound.extra_info, sound.frames - frames, sound.samplerate):
                    seconds = frames / sound.samplerate
                    raise BadAudioError(f"it is cut short after {seconds:.1f} s, or its header has the wrong length")
                if sound.format == "MP3" and stream.tell() < _LEAST_READ * stream.seek(0, os.SEEK_END):
                    raise BadAudioError("its header does not tell its length, so its end would be lost; convert it")
        except soundfile.LibsndfileError as error:
            if frames:
                raise BadAudioError(f"it is damaged or cut short: {error.error_string}") from None
            advice = "Convert M4A and the like to WAV, as with ffmpeg -i in.m4a out.wav"
            raise BadAudioError(f"it is not audio that we can read, or is cut short. {advice}") from None
        if peak <= SILENCE:
            raise BadAudioError("it is silent" if frames else "it is empty")

    def whole(self, place: Path | str, channel: int | None = None) -> Array:
        """All the samples that `blocks` yields."""
        return np.concatenate(list(self.blocks(place, channel)))

    def converted(self, samples: Array, rate: float) -> Array:
        """A caller's `samples` (T) or (T, channels) at `rate`, whose full scale is 1, as `whole` gives a file's."""
        import soxr

        self._check_rate(rate, "the audio")
        mono = _checked(FULL_SCALE * (samples.mean(axis=1) if samples.ndim == 2 else samples).astype(np.float32))
        if not len(mono) or np.ptp(mono) / 2 <= SILENCE:
            raise BadAudioError("the audio is empty or silent")
        return mono if rate == self.rate else soxr.resample(mono, rate, self.rate)

    def _check_rate(self, rate: float, name: object) -> None:
        if not _LOWEST_RATE <= rate <= _HIGHEST_RATE:
            raise BadAudioError(f"its sampling rate is {rate:g} Hz")
        if rate < self.rate and rate not in self._warned:
            self._warned.add(rate)
            log.warning(
                "%s has %g Hz, and the model %d Hz. The upper band, above %g Hz, is missing, so expect more errors in "
                "it and in any other such recording",
                *(name, rate, self.rate, rate / 2),
            )


def _opened(place: Path | str) -> io.BufferedIOBase:
    """A file, or the bytes of an entry of a wav.scp that is a command or a place in an archive."""
    try:
        if isinstance(place, Path) or os.path.isfile(place):
            if not os.path.getsize(place):
                raise BadAudioError("it is empty")
            return open(place, "rb")
        with open_input(place) as source:
            size = int.from_bytes(source.peek(8)[4:], "little") + 8 if source.is_file else 1 << 32
            return io.BytesIO(source.peek(size))
    except OSError as error:
        raise BadAudioError(f"cannot read it: {error.strerror}") from None
    except KaldiEvError as error:
        raise BadAudioError(str(error)) from None


def _checked(samples: Array) -> Array:
    if not (np.abs(samples) < FULL_SCALE**2).all():
        raise BadAudioError("its samples hold NaN, infinity or huge values")
    return np.ascontiguousarray(samples)


def _is_cut_short(notes: str, missing_frames: int, rate: int) -> bool:
    """Whether a file has less than it claims. The length of an MP3 may be an estimate, so a little may be missing."""
    sizes = ((int(claimed), int(found)) for claimed, found in _SHORT_DATA.findall(notes))
    is_short = any(found < claimed < _UNKNOWN_SIZE for claimed, found in sizes)
    return is_short or _NO_END in notes or rate / 4 < missing_frames < _UNKNOWN_SIZE
