"""Each simulated effect does to the energies what its name says."""

import numpy as np
import pytest

from kaldi_ev.simulation import effects

FLAT = np.ones((300, 23), np.float32)


def decibels(energies):
    return 10 * np.log10(energies)


@pytest.mark.parametrize("seed", range(4))
def test_an_echo_falls_by_60_decibels_in_the_reverberation_time(seed):
    click = np.zeros((100, 2000), np.float32)
    click[0] = 1
    frames = int(100 * np.random.default_rng(seed).uniform(0.15, 0.9))
    heard = effects._reverberated(click, np.random.default_rng(seed)).mean(axis=1)
    np.testing.assert_allclose(decibels(heard[1:frames] / heard[1]), -60 * np.arange(frames - 1) / frames, atol=3)
    assert heard.sum() == pytest.approx(1, abs=0.15)


def test_a_noise_is_added_at_its_level():
    added = effects._with(4 * FLAT, 7 * FLAT, 12) - 4
    np.testing.assert_allclose(decibels(added / 4), -12, atol=0.01)


def test_band_limits_cut_either_end_and_keep_the_middle():
    passed = decibels([effects._band_limited(FLAT, np.random.default_rng(seed)).mean(axis=0) for seed in range(40)])
    np.testing.assert_allclose(passed[:, 5:15], 0, atol=0.1)
    assert passed[:, 0].min() < -15 and passed[:, 18].min() < -30 < -1 < passed[:, 18].max()


@pytest.mark.parametrize(("effect", "sign"), [(effects._gated, 1), (effects._compressed, -1)])
def test_a_gate_widens_the_range_of_loudness_and_gain_control_narrows_it(effect, sign):
    rising = FLAT * np.geomspace(1e-4, 1, len(FLAT), dtype=np.float32)[:, None]
    assert sign * (np.ptp(decibels(effect(rising, np.random.default_rng(0)))) - 40) > 2
