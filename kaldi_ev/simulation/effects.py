"""What a room, a noise and a microphone do to speech, imitated on its log mel energies (frames, bands).

Frequencies are shares of the mel axis, so the sample rate need not be known. Frames are taken to be 10 ms apart. The
ranges are meant to be broad, and are not fitted to any test set.
"""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from kaldi_ev.util.arrays import Array

_PER_DECIBEL = float(np.log(10) / 10)  # of a log energy
_FRAMES_A_SECOND = 100


def _axis(bands: Array) -> Array:
    """The bands' places on the mel axis, between 0 and 1."""
    return ((np.arange(bands.shape[1]) + 0.5) / bands.shape[1]).astype(np.float32)


def _curve(bands: Array, decibels: float, random: Generator) -> Array:
    """A random smooth log spectrum with a mean of 0, whose tilt is about so many `decibels`."""
    orders = np.arange(1, 7)
    waves = np.cos(np.pi * np.outer(_axis(bands), orders)) / orders
    return (waves @ random.normal(0, decibels * _PER_DECIBEL, len(orders))).astype(np.float32)


def _flicker(bands: Array, random: Generator) -> Array:
    """How the log energies of a steady noise vary. Low bands are narrow and vary most, and frames overlap."""
    white = random.standard_normal((len(bands) + 1, bands.shape[1]), np.float32)
    return (0.96 * white[1:] + 0.28 * white[:-1]) * (0.8 - 0.55 * _axis(bands))


def _level(energies: Array) -> float:
    return float(energies.mean())


def _warped(bands: Array, random: Generator) -> Array:
    """A longer or shorter vocal tract: the formants move along the mel axis, whose ends stay."""
    axis = _axis(bands)
    source = axis + random.uniform(-0.035, 0.035) * np.sin(np.pi * axis) ** 0.5
    mixing = np.array([np.interp(source, axis, row) for row in np.eye(len(axis))], np.float32)
    return bands @ mixing


def _reverberated(energies: Array, random: Generator) -> Array:
    """A room: each frame's energy dies away by 60 dB within the reverberation time."""
    seconds, echo_share = random.uniform(0.15, 0.9), 1 / (1 + np.exp(random.uniform(-8, 12) * _PER_DECIBEL))
    decay = np.exp(-60 * _PER_DECIBEL / (seconds * _FRAMES_A_SECOND))
    echo, lag = energies.copy(), 1
    while lag < seconds * _FRAMES_A_SECOND:  # each round doubles the length of the tail
        echo[lag:] += np.float32(decay**lag) * echo[:-lag]
        lag *= 2
    echo *= np.float32((1 - decay) * echo_share) * np.exp(0.7 * _flicker(energies, random))
    return np.float32(1 - echo_share) * energies + echo


def _noise(energies: Array, others: Sequence[Array], random: Generator) -> Array:
    """The energies of a noise at any level: a machine's, which may swell and fade, or the babble of the `others`."""
    if random.random() < 0.25:
        talkers = (others[number] for number in random.integers(len(others), size=random.integers(3, 10)))
        frames = np.arange(len(energies))
        babble = [each[(frames + random.integers(len(each))) % len(each)] / _level(each) for each in talkers]
        return np.sum(babble, axis=0) * np.exp(_curve(energies, 4, random) + 0.5 * _flicker(energies, random))
    like_speech = np.float32(random.random()) * np.log(energies.mean(axis=0))
    knots = random.normal(0, random.exponential(1.5) * _PER_DECIBEL, len(energies) // random.integers(5, 100) + 2)
    swell = np.interp(np.linspace(0, len(knots) - 1, len(energies)), np.arange(len(knots)), knots).astype(np.float32)
    return np.exp(like_speech + _curve(energies, 8, random) + swell[:, None] + _flicker(energies, random))


def _with(energies: Array, noise: Array, decibels_below: float) -> Array:
    return energies + noise * np.float32(_level(energies) / _level(noise) * np.exp(-decibels_below * _PER_DECIBEL))


def _band_limited(energies: Array, random: Generator) -> Array:
    """A telephone, a codec or a cheap microphone. Beyond its band there is some leakage, and a faint hiss."""
    axis = _axis(energies)
    low, high = random.uniform(-0.1, 0.17), random.uniform(0.68, 1.0)
    below = np.maximum(low - axis, 0) * random.uniform(100, 300)
    above = np.maximum(axis - high, 0) * random.uniform(200, 900)
    passed = energies * np.exp(-(below + above) * _PER_DECIBEL).astype(np.float32)
    flicker = np.exp(_flicker(energies, random))
    leakage = passed.mean(axis=1, keepdims=True) * flicker
    return _with(_with(passed, leakage, random.uniform(30, 70)), flicker, random.uniform(45, 75))


def _coded(energies: Array, random: Generator) -> Array:
    """A codec's own noise, which follows the speech and fills the valleys of its spectrum."""
    flattened = energies ** np.float32(random.uniform(0.2, 0.9))
    flattened *= (energies.sum(axis=1) / flattened.sum(axis=1))[:, None]
    return _with(energies, flattened * np.exp(_flicker(energies, random)), random.uniform(8, 25))


def _gated(energies: Array, random: Generator) -> Array:
    """Noise suppression, which turns down quiet frames, or quiet bands of any frame."""
    level = energies if random.random() < 0.5 else energies.mean(axis=1, keepdims=True)
    threshold = np.quantile(level, random.uniform(0.1, 0.35), axis=0).astype(np.float32)
    floor = np.float32(np.exp(-random.uniform(8, 35) * _PER_DECIBEL))
    return energies * np.maximum((level / (level + 2 * threshold)) ** 2, floor)


def _compressed(energies: Array, random: Generator) -> Array:
    """Automatic gain control, which evens out the frames' loudness."""
    return energies * energies.mean(axis=1, keepdims=True) ** np.float32(-random.uniform(0.05, 0.3))


def energies_of(bands: Array) -> Array:
    """The energies of the log energies `bands`, scaled to a peak of 1, and never zero."""
    return np.exp(np.maximum(bands - bands.max(), -50))


def elsewhere(bands: Array, others: Sequence[Array], random: Generator) -> Array:
    """The log mel energies `bands`, as if recorded in some `random` environment.

    `others` are the `energies_of` other speech, for babble.
    """
    energies = energies_of(_warped(bands, random))
    if random.random() < 0.45:
        energies = _reverberated(energies, random)
    if random.random() < 0.55:
        energies = _with(energies, _noise(energies, others, random), random.uniform(3, 30))
    for share, effect in ((0.2, _gated), (0.1, _compressed), (0.25, _coded), (0.35, _band_limited)):
        if random.random() < share:
            energies = effect(energies, random)
    changed = np.log(energies + np.float32(1e-30))
    # The gain and the microphone's response matter only to a model without mean normalisation.
    gain = np.log(energies_of(bands).mean() / energies.mean()) + bands.max() + random.normal(0, 6 * _PER_DECIBEL)
    return changed + np.float32(gain) + _curve(bands, 3, random)


def clip_of(bands: Array, random: Generator) -> Array:
    """The numbers of the frames that a recording's cepstral mean might be from: a part of the speech, and pauses.

    A short clip has only some of the sounds, and one that a user started and stopped can be mostly silence.
    """
    length = random.integers(len(bands) // 6, len(bands)) + 1
    start = random.integers(len(bands) - length + 1)
    quiet = np.argsort(bands.mean(axis=1), kind="stable")[: len(bands) // 10 + 1]
    return np.r_[start : start + length, random.choice(quiet, int(1.5 * length * random.random() ** 2))]
