"""Enrolling from data directories, and decoding with the profiles."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import contents, edit, errors_in, names, subset

from kaldi_ev import Adapter, Profile
from kaldi_ev.files.text import read_keyed, read_lists
from kaldi_ev.store.profile_file import load_profile

ENROL, DECODE = ("enrol", "exp/ev", "data/lang"), ("decode", "exp/ev", "exp/mono/graph")


def part(name, first, last, speakers="test12"):
    return subset("data/test", name, lambda utt, speaker: first <= int(utt[-2:]) < last and speaker < speakers)


@pytest.fixture
def enrolled(cli, here):
    part("later", 2, 8)
    cli.ok(*ENROL, part("first", 0, 2), "profiles")


def test_a_profile_helps_and_stays_as_it_is(cli, enrolled):
    before = contents("profiles")
    unadapted, only, refined = (
        errors_in(cli.ok(*DECODE, *options, "later", "out").out)
        for options in (["--method=si"], ["--profiles=profiles", "--profile-only"], ["--profiles=profiles"])
    )
    assert max(only, refined) < unadapted / 2
    assert contents("profiles") == before


def test_without_transcripts_a_profile_helps_too(cli, here):
    (part("first", 0, 2) / "text").unlink()
    assert "24 of 24 utterances have no transcript" in cli.ok(*ENROL, "first", "profiles").err
    unadapted = errors_in(cli.ok(*DECODE, "--method=si", part("later", 2, 8), "out").out)
    assert errors_in(cli.ok(*DECODE, "--profiles=profiles", "--profile-only", "later", "out").out) < 0.7 * unadapted


@pytest.mark.parametrize("options", [[], ["--profile-only"], ["--incremental"], ["--method=ev"]])
def test_a_speaker_with_no_profile_is_decoded_as_without_any(cli, enrolled, options):
    Path("profiles/test03.profile").unlink()
    cli.ok(*DECODE, *(option for option in options if option != "--profile-only"), "later", "plain")
    said = cli.ok(*DECODE, "--profiles=profiles", *options, "later", "out").err
    assert "1 of 12 speakers, such as 'test03', have no profile" in said
    plain, mixed = read_lists("plain/hyp.txt"), read_lists("out/hyp.txt")
    changed = {utt[:6] for utt in plain if plain[utt] != mixed[utt]}
    assert changed
    assert "test03" not in changed


def test_with_the_profile_only_no_utterance_affects_another(cli, enrolled):
    for name in ("later", part("last", 7, 8)):
        cli.ok(*DECODE, "--profiles=profiles", "--profile-only", name, f"{name}_out")
    assert read_keyed("last_out/hyp.txt").items() < read_keyed("later_out/hyp.txt").items()


def test_enrolling_again_counts_no_utterance_twice(cli, enrolled):
    before = contents("profiles")
    assert "test00.profile: utterances added: 0; held already: 2" in cli.ok(*ENROL, "first", "profiles").err
    assert contents("profiles") == before
    cli.ok(*ENROL, part("more", 1, 4), "profiles")
    cli.ok(*ENROL, part("all", 0, 4), "at_once")
    added, at_once = (Profile.load(f"{folder}/test00.profile").frames for folder in ("profiles", "at_once"))
    assert added == pytest.approx(at_once, rel=0.02)


@pytest.mark.parametrize("cmvn_opts", ["", "--norm-vars=true"])
def test_a_second_enrolment_moves_the_first_to_the_new_cepstral_mean(cli, here, cmvn_opts):
    Path("exp/ev/final.ev").unlink()
    Path("exp/ev/cmvn_opts").write_text(cmvn_opts)
    for name, last in (("one", 1), ("all", 6)):
        cli.ok(*ENROL, part(name, 0, last, "test01"), "twice")
    cli.ok(*ENROL, "all", "once")
    gmm = Adapter.load("exp/ev").gmm
    twice, once = (load_profile(Path(folder, "test00.profile")) for folder in ("twice", "once"))
    assert len(twice.heard) == 6
    np.testing.assert_allclose(twice.cmvn, once.cmvn)
    means = [each.stats.sums(gmm).sum(axis=0) / each.stats.total for each in (twice, once)]
    np.testing.assert_allclose(*means, atol=0.01)


@pytest.mark.parametrize(
    ("words", "cause"),
    [("W1 W2 W3 " * 40, "is not what is said"), ("W1", "is not what is said"), ("W1 hello", "such as 'hello'")],
)
def test_a_sentence_that_cannot_be_aligned_is_named_and_left_out(cli, here, words, cause):
    edit(part("first", 0, 2, "test01") / "text", lambda lines: [lines[0], f"test00-01 {words}\n".encode()])
    said = cli.ok(*ENROL, "first", "profiles").err
    assert "leaving out 'test00-01', which cannot be aligned" in said
    assert cause in said
    cli.ok(*ENROL, part("good", 0, 1, "test01"), "good_profiles")
    kept, good = (load_profile(Path(folder, "test00.profile")) for folder in ("profiles", "good_profiles"))
    assert kept.heard == good.heard
    np.testing.assert_array_equal(kept.cmvn, good.cmvn)


def test_with_nothing_to_enrol_nothing_is_written(cli, here):
    (part("first", 0, 1, "test01") / "text").write_text("test00-00 hello\n")
    cli.fails(*ENROL, "first", "profiles", saying="no utterance of first could be enrolled")
    assert not Path("profiles").exists()


@pytest.mark.parametrize(
    "command",
    [
        (*ENROL, "later", "profiles"),
        (*DECODE, "--profiles=profiles", "later", "out"),
        ("export", "exp/ev", "profiles/test11.profile", "out"),
    ],
)
def test_a_profile_of_another_model_or_a_cut_one_is_refused(cli, enrolled, command):
    whole, other = Path("profiles/test11.profile").read_bytes(), Path(__file__).parents[1] / "data/v1/speaker.profile"
    flipped = whole[:-9] + bytes([whole[-9] ^ 1]) + whole[-8:]
    faults = [(whole[:size], "truncated") for size in (0, 5, 100, len(whole) - 1)]
    for held, cause in (*faults, (flipped, "checksum"), (other.read_bytes(), "another model"), (b"hi", "expected")):
        Path("profiles/test11.profile").write_bytes(held)
        before = contents("profiles")
        cli.fails(*command, saying=["test11.profile", cause])
        assert contents("profiles") == before
        assert not Path("out").exists()


def test_options_that_do_not_go_together_are_refused(cli, enrolled):
    cli.fails(*DECODE, "--profile-only", "later", "out", saying="needs --profiles")
    cli.fails(*DECODE, "--profiles=gone", "later", "out", saying="gone does not exist")
    cli.fails(*DECODE, "--profiles=profiles", "--find-speakers", "later", "out", saying="speakers' names")


def test_an_incremental_state_is_a_profile_and_one_under_its_old_name_goes_on(cli, enrolled):
    shutil.move("profiles/test00.profile", "profiles/test00.state")
    cli.ok(*DECODE, "--incremental", "--state-dir=profiles", "later", "out")
    assert "test00.profile" not in names("profiles")
    assert len(load_profile(Path("profiles/test00.state")).heard) == 8
    cli.ok(*DECODE, "--incremental", "--state-dir=states", "first", "out")
    assert "test00.profile: utterances added: 6; held already: 2" in cli.ok(*ENROL, "data/test", "states").err


def test_export_replaces_only_an_export(cli, enrolled):
    for speaker in ("test00", "test01"):
        assert "give --mfcc-config" in cli.ok("export", "exp/ev", f"profiles/{speaker}.profile", "out").err
    for folder in ("exp/ev", "exp/mono_ali"):
        before = contents(folder)
        cli.fails("export", "exp/ev", "profiles/test00.profile", folder, saying="holds another model")
        assert contents(folder) == before
