"""The passes of a decode, and that the command and the Python interface follow them."""

import numpy as np
import pytest
from helpers import matrices

from kaldi_ev import KaldiEvError, Recogniser
from kaldi_ev.files.text import read_lists
from kaldi_ev.options import PlanOptions
from kaldi_ev.pipeline import recogniser
from kaldi_ev.pipeline.plan import Plan, Search

FIRST, MAIN = Search(0.1, 10, 2000, 6), Search(0.1, 13, 7000, 6)


def planned(has_space=True, **options):
    return Plan.of(PlanOptions(acwt=0.1, **options), has_space)


def test_a_search_is_narrowed_but_keeps_200_states():
    usual, fast = planned(), planned(fast=True)
    assert usual.first.search == FIRST._replace(max_active=600)
    assert usual.main.search == MAIN
    assert fast.first.search == pytest.approx((0.1, 7, 400, 2.94, 20))
    assert fast.main.search[:4] == pytest.approx((0.1, 10.4, 2100, 3.84))
    assert [planned(first_max_active=states).first.search.max_active for states in (300, 100)] == [200, 100]
    assert planned(fast=True, first_max_active=9).first.search.min_active == 9


@pytest.mark.parametrize(
    ("options", "adapts_first_pass", "reestimates"),
    [
        ({}, True, True),
        ({"method": "auto+map"}, True, True),
        ({"method": "ev"}, False, False),
        ({"method": "ev", "reestimate": True}, False, True),
        ({"fast": True}, True, False),
        ({"incremental": True}, False, False),
        ({"quick_first_pass": False}, False, True),
        ({"fmllr_update_type": "none"}, False, False),
    ],
)
def test_the_passes_follow_the_methods_schedule(options, adapts_first_pass, reestimates):
    plan = planned(**options)
    assert plan.first.options.method == ("auto" if adapts_first_pass else "si")
    assert (plan.first.search == FIRST) != adapts_first_pass
    assert bool(plan.last) == reestimates


@pytest.mark.parametrize(
    ("options", "first", "main"),
    [
        ({}, True, False),
        ({"fast": True}, True, True),
        ({"shortlist": True}, True, True),
        ({"fast": True, "shortlist": False}, False, False),
    ],
)
def test_only_the_first_pass_has_a_shortlist_unless_the_user_asks(options, first, main):
    plan = planned(**options)
    assert (plan.first.shortlist, plan.main.shortlist) == (first, main)


def test_one_pass_has_one_search_and_no_second_estimate():
    plan = planned(one_pass=True)
    assert (plan.first, plan.main.search, plan.last) == (None, MAIN, None)


def test_without_a_space_the_first_pass_is_adapted_and_keeps_its_width():
    first = planned(has_space=False).first
    assert first.options.method == "auto"
    assert first.search == FIRST


def test_the_update_type_none_turns_off_only_auto():
    assert planned(fmllr_update_type="none").main.options.method == "si"
    assert planned(method="fmllr+ev", fmllr_update_type="none").main.options.method == "fmllr+ev"


def test_the_command_and_the_python_interface_search_alike_and_as_planned(cli, here, monkeypatch):
    searches, search = [], recogniser.search

    def noting(fst, likes, limits):
        searches.append((limits, np.concatenate(list(likes))))
        return search(fst, [searches[-1][1]], limits)

    monkeypatch.setattr(recogniser, "search", noting)
    cli.ok("decode", "--acwt=0.1", "exp/ev", "exp/mono/graph", "data/test", "out")
    of_command, keys, feats = list(searches), read_lists("data/test/spk2utt")["test00"], matrices("feats/test.ark")

    def by_python(**options):
        searches.clear()
        return Recogniser.load("exp/ev", "exp/mono/graph", acwt=0.1, **options).decode(feats[key] for key in keys)

    assert by_python() == [read_lists("out/hyp.txt")[key] for key in keys]
    assert [limits for limits, _ in searches] == [planned().first.search] * len(keys) + [MAIN] * len(keys)
    for (_, ours), (_, theirs) in zip(searches, of_command, strict=False):
        np.testing.assert_array_equal(ours, theirs)
    by_python(quick_first_pass=False)
    assert not np.allclose(searches[0][1], of_command[0][1])
    by_python(cross_validate=False)
    assert not np.allclose(searches[len(keys)][1], of_command[len(keys)][1])


@pytest.mark.parametrize(
    ("options", "cause"), [({"bean": 9}, "--bean"), ({"beam": -1}, "--beam"), ({"method": "x"}, "choices")]
)
def test_the_python_interface_refuses_a_bad_option(here, options, cause):
    with pytest.raises(KaldiEvError, match=cause):
        Recogniser.load("exp/ev", "exp/mono/graph", **options)
