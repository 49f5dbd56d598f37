"""`kaldi-ev transcribe`, and the other commands on audio, with the system and the samples that come with kaldi_ev."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
import soxr
from helpers import MEMO, MEMO_WORDS, SAMPLES, SYSTEM, contents, errors_in, names, shell
from praatio import textgrid

from kaldi_ev.audio.folders import Recording, names_of
from kaldi_ev.files.text import read_keyed, read_lists
from kaldi_ev.store.profile_file import load_profile

pytestmark = pytest.mark.usefixtures("empty")
SOUND, TRANSCRIBE = soundfile.read(MEMO)[0], ("transcribe", SYSTEM, SYSTEM / "graph")


def write(name, rate=16000, sound=SOUND, **options):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(name, soxr.resample(sound, 16000, rate), rate, **options)
    return name


def timed(ctm):
    rows = [line.split() for line in ctm.splitlines()]
    return [row[4] for row in rows], np.array([[float(row[2]), float(row[2]) + float(row[3])] for row in rows])


def test_the_system_is_under_five_megabytes():
    assert sum(path.stat().st_size for path in SYSTEM.rglob("*")) < 5e6


@pytest.mark.parametrize(
    ("name", "rate", "options"),
    [
        ("a.wav", 44100, {}),
        ("a.wav", 48000, {"subtype": "PCM_24"}),
        ("a.WAV", 16000, {"subtype": "FLOAT"}),
        ("a.wav", 48000, {"sound": np.c_[0 * SOUND, SOUND]}),
        ("a.flac", 44100, {}),
        ("a.mp3", 44100, {}),
        ("a.ogg", 48000, {}),
        ("my café; $x |.wav", 16000, {}),
    ],
)
def test_any_format_gives_the_words_and_times_of_plain_wav(cli, name, rate, options):
    words, times = timed(cli.ok(*TRANSCRIBE, "--format=ctm", write(f"in/{name}", rate, **options)).out)
    assert " ".join(words) == MEMO_WORDS
    assert np.median(np.abs(times - timed(cli.ok(*TRANSCRIBE, "--format=ctm", MEMO).out)[1])) <= 0.0101
    assert cli.ok(*TRANSCRIBE, "in").out == f"{Path(name).stem} {MEMO_WORDS}\n"


def test_a_words_times_are_where_its_sound_is(cli):
    words, times = timed(cli.ok(*TRANSCRIBE, "--format=ctm", write("a.wav", sound=np.r_[np.zeros(16000), SOUND])).out)
    loud = 1 + np.flatnonzero(np.abs(SOUND) > 0.02)[[0, -1]] / 16000
    assert " ".join(words) == MEMO_WORDS
    assert times.ravel()[[0, -1]] == pytest.approx(loud, abs=0.15)
    assert (np.diff(times.ravel()) > -1e-6).all()


def test_long_digital_silence_changes_no_word_and_only_shifts_the_times(cli):
    _, plain = timed(cli.ok(*TRANSCRIBE, "--format=ctm", MEMO).out)
    words, times = timed(cli.ok(*TRANSCRIBE, "--format=ctm", write("a.wav", sound=np.pad(SOUND, 12 * 16000))).out)
    assert " ".join(words) == MEMO_WORDS
    assert np.median(times - plain) == pytest.approx(12, abs=0.011)


def test_an_mp3_whose_end_would_be_lost_is_refused(cli):
    raw = Path(write("a.mp3", 44100)).read_bytes()
    Path("a.mp3").write_bytes(raw + raw)  # as from cat: the header has the length of the first
    assert "its end would be lost" in cli.fails(*TRANSCRIBE, "a.mp3").err


def test_8_khz_gives_words_and_one_warning(cli):
    done = cli.ok(*TRANSCRIBE, write("a.wav", 8000), write("b.wav", 8000))
    assert done.out.count("NINE SEVEN THREE") == 2
    assert done.err.count("upper band, above 4000 Hz, is missing") == 1


def test_an_hour_is_cut_at_pauses_and_has_times_in_the_whole_file(cli):
    sound = SOUND[: len(SOUND) // 160 * 160]
    count = round(3600 * 16000 / len(sound))
    soundfile.write("long.wav", np.tile((32767 * sound).astype("i2"), count), 16000)
    once = timed(cli.ok(*TRANSCRIBE, "--format=ctm", MEMO).out)[1][0, 0]
    done = cli.ok(*TRANSCRIBE, "--format=ctm", "long.wav")
    words, times = timed(done.out)
    assert " ".join(words).count("ONE TWO NINE SEVEN THREE") == count
    starts = times[np.array(words) == "FOUR", 0]
    assert starts == pytest.approx(once + np.arange(count) * len(sound) / 16000, abs=0.15)


def cut_short(name):
    Path(name).write_bytes(Path(write(name)).read_bytes()[: Path(name).stat().st_size * 2 // 3])


@pytest.mark.parametrize(
    ("name", "make", "cause"),
    [
        ("bad.wav", lambda name: Path(name).touch(), "empty"),
        ("bad.wav", lambda name: write(name, sound=SOUND[:0]), "empty"),
        ("bad.wav", lambda name: write(name, sound=0 * SOUND), "silent"),
        ("bad.wav", lambda name: write(name, sound=SOUND[8000:8100]), "under one frame"),
        ("bad.wav", lambda name: write(name, sound=np.nan * SOUND, subtype="FLOAT"), "NaN"),
        ("bad.wav", lambda name: Path(name).write_text("a shopping list"), "not audio"),
        ("bad.m4a", lambda name: Path(name).write_bytes(b"\0\0\0 ftypM4A " + bytes(99)), "not audio"),
        ("bad.wav", lambda name: Path(name).symlink_to("gone"), "cannot read"),
        *((f"bad.{kind}", cut_short, "cut short") for kind in ("wav", "flac", "mp3", "ogg", "aiff")),
    ],
)
def test_a_bad_file_is_named_and_counted_and_changes_no_other(cli, name, make, cause):
    for good in "acde":
        write(f"in/{good}.wav", sound=SOUND[:12000])
    clean = cli.ok(*TRANSCRIBE, "--format=ctm", "in").out
    make(f"in/{name}")
    done = cli.ok(*TRANSCRIBE, "--format=ctm", "in")
    (warning,) = (line for line in done.err.splitlines() if line.startswith("WARNING"))
    assert f"in/{name}" in warning
    assert cause in warning
    assert "Done 4, failed 1" in done.err
    assert done.out == clean


def test_too_many_bad_files_fail_the_run_after_the_good_ones_words(cli):
    Path("bad.wav").touch()
    done = shell(f"kaldi-ev transcribe {SYSTEM} {SYSTEM}/graph bad.wav {MEMO}", check=False)
    assert done.returncode == 1
    assert done.stdout == f"memo {MEMO_WORDS}\n"
    cli.ok(*TRANSCRIBE, "--max-skipped=0.5", "bad.wav", MEMO)
    cli.fails(*TRANSCRIBE, "gone.wav", saying="gone.wav does not exist")
    cli.fails(*TRANSCRIBE, SYSTEM, saying="holds no recordings")


def test_a_wav_that_was_written_into_a_pipe_is_not_taken_for_cut_short(cli):
    raw = Path(write("a.wav")).read_bytes()
    Path("a.wav").write_bytes(raw[:4] + b"\xff" * 4 + raw[8:40] + b"\xff" * 4 + raw[44:])
    assert cli.ok(*TRANSCRIBE, "a.wav").out == f"a {MEMO_WORDS}\n"


def test_textgrids_have_the_words_of_the_ctm_and_like_names_stay_apart(cli):
    words, times = timed(cli.ok(*TRANSCRIBE, "--format=ctm", write("in/x/a.wav")).out)
    write("in/y/a.wav")
    assert cli.ok(*TRANSCRIBE, "--format=textgrid", "--output-dir=out", "in").out == ""
    assert names("out") == {".kaldi-ev", "x%2Fa.TextGrid", "y%2Fa.TextGrid"}
    grid = textgrid.openTextgrid("out/x%2Fa.TextGrid", includeEmptyIntervals=False)
    assert [entry.label for entry in grid.getTier("words").entries] == words
    np.testing.assert_allclose([entry[:2] for entry in grid.getTier("words").entries], times, atol=0.006)
    assert grid.maxTimestamp == pytest.approx(len(SOUND) / 16000)
    assert cli.ok(*TRANSCRIBE, "--format=textgrid", "in/x").out == Path("out/x%2Fa.TextGrid").read_text()


def test_text_that_is_written_beside_a_recording_is_not_its_transcript_and_outlasts_a_failure(cli):
    Path("memo.txt").write_text("mine")
    Path("bad.wav").touch()
    cli.fails(*TRANSCRIBE, "--output-dir=.", MEMO, "bad.wav", saying="1 of 2")
    assert Path("memo.hyp.txt").read_text() == f"{MEMO_WORDS}\n"
    assert Path("memo.txt").read_text() == "mine"


def test_names_get_only_as_much_as_tells_them_apart():
    paths = ["x/deep/a.wav", "y/deep/a.wav", "x/b.wav", "x/b.flac", "x/c.wav", "x/c.wav"]
    found = names_of([Recording(Path(path), Path(path)) for path in paths])
    assert found == ["x/deep/a", "y/deep/a", "b.wav", "b.flac", "c", "c"]


def test_typed_transcripts_are_scored_by_their_words_and_a_states_speech_is_not_enrolled_again(cli):
    options = "--incremental", "--state-dir=states"
    assert errors_in(cli.ok("decode", *options, SYSTEM, SYSTEM / "graph", SAMPLES / "speakers/voice1", "out").out) < 5
    said = cli.ok("enrol", SYSTEM, SYSTEM / "graph", SAMPLES / "speakers/voice1", "states").err
    assert "utterances added: 0" in said


def test_digital_silence_stays_out_of_a_profiles_mean(cli):
    write("plain/a.wav")
    write("padded/a.wav", sound=np.pad(SOUND, 5 * 16000))
    cli.ok("enrol", SYSTEM, SYSTEM / "graph", ".", "profiles")
    plain, padded = (load_profile(Path(f"profiles/{name}.profile")).cmvn[0] for name in ("plain", "padded"))
    assert padded[0] / padded[-1] == pytest.approx(plain[0] / plain[-1], abs=2)


@pytest.mark.parametrize("line", ["u memo 0", "u memo 0 -0.5", "u memo 0 3 -5", "u memo nan 3", "u memo 0 3 0 0"])
def test_a_bad_segment_is_refused(cli, line):
    Path("wav.scp").write_text(f"memo {MEMO}\n")
    Path("segments").write_text(line)
    cli.fails("decode", SYSTEM, SYSTEM / "graph", ".", "out", saying="'u' needs a recording, a start and an end")


def test_speakers_are_found_among_the_files(cli):
    done = cli.ok(*TRANSCRIBE, "--find-speakers", SAMPLES)
    speaker_of = dict(line.split()[3::2] for line in done.err.splitlines() if " has speaker" in line)
    assert speaker_of["memo"] == speaker_of["low"] != speaker_of["digits"]
    assert done.out.startswith(f"memo {MEMO_WORDS}\nhigh SIX SEVEN EIGHT NINE ZERO\n")


def test_a_folder_is_enrolled_and_its_profile_is_used(cli):
    cli.ok("enrol", SYSTEM, SYSTEM / "graph", SAMPLES / "speakers", "profiles")
    cli.ok("enrol", SYSTEM, SYSTEM / "graph", SAMPLES / "speakers/voice1", "one")
    before = contents("profiles")
    assert set(map(str, before)) == {".kaldi-ev", "voice1.profile", "voice2.profile"}
    assert "utterances-named 2\nsupervised true\nhas-cepstral-mean true" in cli.ok("info", "one/voice1.profile").out
    ctms = [
        cli.ok(*TRANSCRIBE, "--format=ctm", *options, MEMO).out
        for options in ([], ["--profile=one/voice1.profile"], ["--profile=profiles/voice1.profile", "--profile-only"])
    ]
    assert [" ".join(timed(ctm)[0]) for ctm in ctms] == [MEMO_WORDS] * 3
    assert len(set(ctms)) == 3
    assert contents("profiles") == before
    cli.fails(*TRANSCRIBE, "--profile-only", MEMO, saying="needs a profile")
    cli.fails(*TRANSCRIBE, "--profile=one/voice1.profile", "--find-speakers", MEMO, saying="one speaker")


def test_a_newcomers_mistakes_in_enrolling_get_a_remedy(cli):
    enrol = "enrol", SYSTEM, SYSTEM / "graph", Path(write("my name/a.wav")).parent
    cli.fails("enroll", saying="Did you mean 'enrol'?")
    cli.fails(*enrol, "me.profile", saying="is to be a folder")
    assert "such as memo.txt beside memo.wav" in cli.ok(*enrol, "profiles").err
    for wrong in ("profiles", "profiles/my name.profile"):
        cli.fails(*TRANSCRIBE, f"--profile={wrong}", MEMO, saying="there are these: profiles/my_name.profile")
    Path("my name/a.txt").write_text("4 1 2 9 7 3")
    assert "to use those, delete it first" in cli.ok(*enrol, "profiles").err
    assert "write numbers as words" in cli.fails(*enrol, "new").err


def test_a_recording_is_known_by_its_sound_and_not_by_its_name(cli):
    write("me/first.wav")
    cli.ok("enrol", SYSTEM, SYSTEM / "graph", "me", "profiles")
    shutil.copy("me/first.wav", "me/copy.wav")
    write("me/first.wav", sound=SOUND / 2)
    assert "utterances added: 1" in cli.ok("enrol", SYSTEM, SYSTEM / "graph", "me", "profiles").err
    assert "utterances-named 2" in cli.ok("info", "profiles/me.profile").out


@pytest.mark.parametrize(("suffix", "encoding"), [(".txt", "utf-8-sig"), (".lab", "utf-16"), (".TXT", "ascii")])
def test_a_transcript_as_people_save_it_gives_the_plain_ones_profile(cli, suffix, encoding):
    for folder, text in (("plain/me", MEMO_WORDS), ("typed/me", '"Four, one-two;\r\n\r\nnine seven THREE."\r\n')):
        path = Path(write(f"{folder}/a.wav"))
        path.with_suffix(suffix).write_bytes(text.encode("ascii" if "plain" in folder else encoding))
        cli.ok("enrol", SYSTEM, SYSTEM / "graph", folder, folder)
    assert "supervised true" in cli.ok("info", "typed/me/me.profile").out
    assert Path("typed/me/me.profile").read_bytes() == Path("plain/me/me.profile").read_bytes()


def test_a_data_directory_with_only_a_wav_scp_serves_three_commands(cli):
    write("my twice.wav", 44100, np.r_[SOUND, SOUND])
    half = len(SOUND) / 16000
    Path("data").mkdir()
    Path("data/wav.scp").write_text(f"plain my twice.wav\npiped cat {MEMO} |\n")
    cli.ok("decode", SYSTEM, SYSTEM / "graph", "data", "out")
    assert read_keyed("out/hyp.txt") == {"piped": MEMO_WORDS, "plain": f"{MEMO_WORDS} {MEMO_WORDS}"}
    Path("data/segments").write_text(f"a plain 0 {half}\nb plain {half} -1.0\nc piped 0 99\nd gone 0 1\n")
    Path("data/utt2spk").write_text("a me\nb me\nc me\nd me\n")
    Path("data/text").write_text("".join(f"{key} {MEMO_WORDS}\n" for key in "abcd"))
    before = contents("data")
    done = cli.ok("decode", "--max-skipped=0.3", SYSTEM, SYSTEM / "graph", "data", "out")
    assert done.out.startswith("%WER 25.00 [ 6 / 24, 0 ins, 6 del")
    assert "'d': wav.scp has no audio for it" in done.err
    assert "me.profile: utterances added: 3" in cli.ok("enrol", SYSTEM, SYSTEM / "graph", "data", "profiles").err
    assert "in 3 utterances" in cli.ok("find-speakers", "--max-skipped=0.3", SYSTEM, "data", "found").out
    assert contents("data") == before


def test_speakers_found_in_a_folder_make_a_data_directory_that_stands_alone(cli):
    shutil.copytree(SAMPLES, "in")
    cli.ok("find-speakers", SYSTEM, "in", "found")
    shutil.rmtree("in")
    cli.ok("decode", SYSTEM, SYSTEM / "graph", "found", "out")
    words = {name: " ".join(read_lists("out/hyp.txt")[key]) for key, name in read_keyed("found/utt2original").items()}
    assert words["in-memo"] == MEMO_WORDS
    assert Path("found/conf/mfcc.conf").exists()
