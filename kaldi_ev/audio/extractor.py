"""MFCCs or filter banks, and pitch, by the package kaldi-native-fbank, from the options of Kaldi's programs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.util.arrays import Array, blocks

Configs = dict[str, dict[str, str]]  # the options of each config file, such as {"mfcc.conf": {"use-energy": "false"}}
MFCC, FBANK, PITCH, PITCH_PROCESS = "mfcc.conf", "fbank.conf", "pitch.conf", "pitch_process.conf"
_FIELDS = {  # where the library's name is not Kaldi's
    "sample-frequency": "samp_freq",
    "resample-frequency": "resample_freq",
    "frame-shift": "frame_shift_ms",
    "frame-length": "frame_length_ms",
    "preemphasis-coefficient": "preemph_coeff",
    "num-mel-bins": "num_bins",
}
_NO_EFFECT = "allow-downsample allow-upsample channel min-duration max-feature-vectors print-args verbose debug-mel"
_WINDOWS = "povey", "hamming", "hanning", "rectangular", "sine", "blackman"
_TRUTH = {"true": True, "t": True, "1": True, "": True, "false": False, "f": False, "0": False}
_BLOCK = 1 << 18


class Extractor:
    """Call it with samples at its `rate` to get their raw features (T, `dim`). `name` says where `configs` are from.

    Kaldi dithers at random. We add noise of the same strength from a fixed seed, so that a run can be repeated.
    """

    def __init__(self, configs: Configs, name: object) -> None:
        import kaldi_native_fbank as knf

        self.configs, self._name = configs, name
        kind = FBANK if FBANK in configs else MFCC
        self._computer = knf.OnlineFbank if kind == FBANK else knf.OnlineMfcc
        self._options = options = knf.FbankOptions() if kind == FBANK else knf.MfccOptions()
        frames, mel = options.frame_opts, options.mel_opts
        self._set({"dither": "1"} | configs[kind], options, frames, mel)
        self._dither, frames.dither = frames.dither, 0.0
        self.rate, self.shift = round(frames.samp_freq), int(frames.samp_freq * 0.001 * frames.frame_shift_ms + 1e-3)
        self.dim = self.spectral_dim = mel.num_bins + options.use_energy if kind == FBANK else options.num_ceps
        top = mel.high_freq if mel.high_freq > 0 else self.rate / 2 + mel.high_freq
        self._require(self.shift >= 1 and 1 <= frames.frame_length_ms <= 1000, "the frames' length or shift")
        self._require(self.rate <= 384_000 and 0 <= mel.low_freq < top <= self.rate / 2, "the rate or the frequencies")
        self._require(3 <= mel.num_bins <= 512 and 1 <= self.dim <= mel.num_bins + (kind == FBANK), "the sizes")
        self._require(frames.window_type in _WINDOWS and 0 <= frames.preemph_coeff <= 1, "the window or pre-emphasis")
        self._pitch = None
        if PITCH in configs:
            self._pitch = pitch, process = knf.PitchExtractionOptions(), knf.ProcessPitchOptions()
            self._set(configs[PITCH] | configs.get(PITCH_PROCESS, {}), pitch, process)
            is_same = (pitch.samp_freq, pitch.frame_shift_ms) == (frames.samp_freq, frames.frame_shift_ms)
            self._require(is_same and 0 < pitch.min_f0 < pitch.max_f0, "the rate, frame shift or range of the pitch")
            self.dim += process.dim

    @staticmethod
    def are_alike(config: str, one: dict[str, str], other: dict[str, str]) -> bool:
        """Whether two sets of options for the file `config` make the same features, but for the dither."""
        first, second = (str(Extractor({config: each}, config)._options) for each in (one, other))
        return first == second

    @property
    def frame_seconds(self) -> float:
        """The time from one frame to the next."""
        return self.shift / self.rate

    def __call__(self, samples: Array) -> Array:
        import kaldi_native_fbank as knf

        computer, random = self._computer(self._options), np.random.default_rng(0)
        for block in blocks(len(samples), _BLOCK):
            noise = random.standard_normal(len(samples[block]), np.float32)
            computer.accept_waveform(self.rate, (samples[block] + self._dither * noise).tolist())
        computer.input_finished()
        feats = np.zeros((computer.num_frames_ready, self.spectral_dim), np.float32)
        for frame in range(len(feats)):
            feats[frame] = computer.get_frame(frame)
        if not (self._pitch and len(feats)):
            return feats
        pitch = knf.compute_and_process_kaldi_pitch(*self._pitch, samples.tolist())
        size = min(len(feats), len(pitch))  # they may differ by a frame or two, as in Kaldi's scripts
        return np.hstack([feats[:size], pitch[:size].reshape(size, self.dim - self.spectral_dim)])

    def _set(self, options: dict[str, str], *groups: Any) -> None:
        """Give each of Kaldi's `options` to the first of the library's `groups` of options that has it."""
        for name, text in options.items():
            field = _FIELDS.get(name, name.replace("-", "_"))
            if name in _NO_EFFECT.split() or (name, text) in (("subtract-mean", "false"), ("vtln-warp", "1.0")):
                continue
            try:
                group = _first_with(groups, field)
                setattr(group, field, _parsed(text, type(getattr(group, field))))
            except (LookupError, ValueError, TypeError, AttributeError):
                raise KaldiEvError(f"{self._name}: we cannot make features with --{name}={text}") from None

    def _require(self, is_right: bool, what: str) -> None:
        if not is_right:
            raise KaldiEvError(f"{self._name}: the options for {what} are out of range")


def shown_options(options: dict[str, str]) -> str:
    """The options of one config file, for a user to read."""
    return " ".join(f"--{name}={value}" for name, value in options.items()) or "Kaldi's defaults"


def _first_with(groups: Sequence[Any], field: str) -> Any:
    return [group for group in groups if hasattr(group, field)][0]  # noqa: RUF015  (an IndexError says there is none)


def _parsed(text: str, kind: type) -> Any:
    value = _TRUTH[text.lower()] if kind is bool else kind(text)
    if kind is float and not math.isfinite(value):
        raise ValueError(text)
    return value
