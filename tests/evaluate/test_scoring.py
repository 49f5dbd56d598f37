import numpy as np
import pytest
from scipy.stats import binomtest

from kaldi_ev.evaluate import plots
from kaldi_ev.evaluate.comparison import CurvePoint, default_amounts
from kaldi_ev.evaluate.scoring import Score


def score(errors, speakers=None):
    return Score(np.full(len(errors), 10), np.c_[errors, np.zeros((len(errors), 2), int)], speakers)


def test_counts_include_missing_and_empty_utterances():
    found = Score.of({"a": ["x", "\udcff", "z"], "b": ["x"], "c": []}, {"a": ["x", "y", "z"], "c": ["x"]})
    assert str(found) == "%WER 75.00 [ 3 / 4, 1 ins, 1 del, 1 sub ]"


def test_paired_test_is_the_sign_test_when_differences_are_one():
    one, other = score([1] * 15 + [0] * 25), score([0] * 15 + [1] * 5 + [0] * 20)
    assert one.p_value(other) == pytest.approx(binomtest(15, 20).pvalue, abs=0.01)
    assert one.p_value(one) == 1


def test_interval_is_near_the_normal_one():
    assert score([0, 2] * 200).interval() == pytest.approx((10 - 0.98, 10 + 0.98), abs=0.1)


def test_more_utterances_of_the_same_speakers_are_no_more_evidence():
    one, other = [1] * 15 + [0] * 25, [0] * 15 + [1] * 5 + [0] * 20
    speakers = np.repeat(np.arange(40), 9)
    repeated, against = score(np.repeat(one, 9), speakers), score(np.repeat(other, 9), speakers)
    assert repeated.p_value(against) == score(one).p_value(score(other))
    assert repeated.interval() == pytest.approx(score(one).interval())
    assert repeated.interval(against) == pytest.approx(score(one).interval(score(other)))


def test_a_lone_speakers_utterances_are_resampled():
    assert score([0, 2] * 200, np.zeros(400)).interval() == score([0, 2] * 200).interval()


def test_a_band_of_the_curve_is_the_paired_interval_around_its_line(monkeypatch):
    first, second = score([0, 8] * 200), score([0, 6] * 200)  # each is 40 +- 3.9 or 30 +- 2.9 alone
    monkeypatch.setattr(plots, "_png", lambda figure: figure)
    figure = plots.curve(
        [CurvePoint(name, n, n, each) for n in (1, 2) for name, each in (("si", first), ("ev", second))], False
    )
    (band,) = figure.axes[0].collections
    heights = band.get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == pytest.approx((30 - 0.98, 30 + 0.98), abs=0.1)


def test_default_amounts():
    assert [default_amounts({"s": ["u"] * n}) for n in (1, 2, 13, 16)] == [
        [],
        [1],
        [1, 2, 4, 6],
        [1, 2, 4, 8],
    ]
