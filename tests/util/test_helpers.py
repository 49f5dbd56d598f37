"""The helpers for arrays, threads and progress."""

import logging

import numpy as np
import pytest

from kaldi_ev.util import progress
from kaldi_ev.util.arrays import blocks, compact, ranges
from kaldi_ev.util.threads import ordered_map


def test_index_helpers():
    assert list(blocks(5, 2)) == [slice(0, 2), slice(2, 4), slice(4, 5)]
    assert ranges(np.array([7, 0, 3]), np.array([2, 0, 3])).tolist() == [7, 8, 3, 4, 5]
    assert [part.tolist() for part in compact(np.array([8, 2, 8, 5]), 9)] == [[2, 5, 8], [2, 0, 2, 1]]


@pytest.mark.parametrize("threads", [1, 3])
def test_threads_keep_the_order_and_read_only_a_few_ahead(threads):
    items = iter(range(100))
    results = ordered_map(lambda item: -item, items, threads)
    assert [next(results) for _ in range(10)] == list(range(0, -10, -1)) and next(items) <= 10 + threads


def test_progress_is_logged_ever_more_rarely(monkeypatch, caplog):
    clock = [0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: clock[0])
    with caplog.at_level(logging.INFO, "kaldi_ev"):
        for _ in progress.progress(range(200), 200, "things"):
            clock[0] += 1
    assert [record.args[1] for record in caplog.records] == [2, 6, 14, 30, 62, 122, 182]
