"""`kaldi-ev find-speakers` and `decode --find-speakers`, with no Kaldi."""

import random
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import contents, edit, errors_in, names, subset, unlabelled

from kaldi_ev.files.text import read_keyed, read_lists, read_pairs
from kaldi_ev.tables.matrices import encode_matrix, read_matrix
from kaldi_ev.tables.table_reader import read_all


def found_groups(folder):
    """The found speakers, each as the set of its utterances' places in the features' archive."""
    places = read_keyed(f"{folder}/feats.scp")
    return {frozenset(places[utt] for utt in utts) for utts in read_lists(f"{folder}/spk2utt").values()}


def pairs_agreeing(folder, truth):
    """Of the pairs of utterances that either directory puts together, the share that both do."""
    one, other = ({(a, b) for g in found_groups(each) for a in g for b in g if a < b} for each in (folder, truth))
    return len(one & other) / len(one | other)


def test_real_speakers_are_found_whatever_the_names_and_labels(cli, an4, tmp_path):
    shown = cli.ok("find-speakers", "exp/tri3_ev", unlabelled("data/test", tmp_path / "a"), tmp_path / "found").out
    assert pairs_agreeing(tmp_path / "found", "data/test") > 0.95
    sizes = [len(group) for group in found_groups(tmp_path / "found")]
    assert shown.startswith(f"found {len(sizes)} speakers in 130 utterances")
    assert shown.splitlines()[2].split() == [str(max(sizes)), str(sizes.count(max(sizes)))]
    one_label = unlabelled("data/test", tmp_path / "b", lambda _: "all", seed=1)
    (one_label / "cmvn.scp").unlink()
    cli.ok("find-speakers", "--num-threads=2", "exp/tri3_ev", one_label, tmp_path / "again")
    assert found_groups(tmp_path / "again") == found_groups(tmp_path / "found")

    feats, stats = (read_all(f"scp:{tmp_path}/found/{name}.scp", read_matrix) for name in ("feats", "cmvn"))
    for speaker, utts in read_lists(tmp_path / "found/spk2utt").items():
        frames = np.concatenate([feats[utt] for utt in utts]).astype(float)
        np.testing.assert_allclose(stats[speaker], [[*frames.sum(0), len(frames)], [*(frames**2).sum(0), 0]])


def test_decoding_with_speakers_found_gives_what_their_directory_gives(cli, an4, tmp_path):
    four = subset("data/test", tmp_path / "four", lambda _, speaker: speaker in ("fcaw", "fjlp", "marh", "mdms2"))
    cold, system = unlabelled(four, tmp_path / "cold"), ("exp/tri3_ev", "exp/tri3/graph")
    plain = cli.ok("decode", *system, cold, tmp_path / "plain")
    found = cli.ok("decode", "--find-speakers", *system, cold, tmp_path / "found")
    assert plain.err.count("--find-speakers=true") == 1 and "--find-speakers" not in found.err
    assert errors_in(found.out) < errors_in(plain.out) and "Done 52, failed 0" in found.err
    cli.ok("find-speakers", system[0], cold, tmp_path / "data")
    labelled = cli.ok("decode", *system, tmp_path / "data", tmp_path / "labelled")
    original = read_pairs(tmp_path / "data/utt2original")
    expected = {original[utt]: words for utt, words in read_lists(tmp_path / "labelled/hyp.txt").items()}
    assert read_lists(tmp_path / "found/hyp.txt") == expected and "--find-speakers" not in labelled.err


def test_a_space_trained_with_no_labels_finds_speakers(cli, an4, tmp_path):
    train = shutil.copytree("data/train", tmp_path / "train", ignore=shutil.ignore_patterns("*spk*", "split*"))
    speaker_of, cmvn = read_pairs("data/train/utt2spk"), read_keyed("data/train/cmvn.scp")
    edit(train / "feats.scp", lambda lines: lines[::3])
    (train / "cmvn.scp").write_text("".join(f"{utt} {cmvn[speaker]}\n" for utt, speaker in speaker_of.items()))
    cli.ok("train", train, "data/lang", "exp/tri1_ali", tmp_path / "ev")
    cli.ok("find-speakers", tmp_path / "ev", "data/test", tmp_path / "found")
    assert pairs_agreeing(tmp_path / "found", "data/test") > 0.7


@pytest.mark.parametrize("segments", [False, True])
def test_every_list_follows_its_utterances(cli, here, segments):
    data, utts = Path("data/test"), list(read_pairs("data/test/utt2spk"))
    recordings = sorted({utt.split("-")[0] for utt in utts}) if segments else utts
    lists = {"utt2dur": utts, "vad.scp": utts, "wav.scp": recordings, "reco2dur": recordings, "utt2spk.bak": utts}
    for name, keys in lists.items():
        (data / name).write_text("".join(f"{key} of  {key} |\n" for key in keys))
    if segments:
        (data / "segments").write_text("".join(f"{utt} {utt.split('-')[0]} 0 1\n" for utt in utts))
    (data / "conf").mkdir()
    for name in ("spk2gender", "frame_shift", "conf/mfcc.conf"):
        (data / name).write_text("as it is\n")
    edit(data / "text", lambda lines: [lines[0].split()[0] + b"\r\n", *random.Random(0).sample(lines[1:], 95)])
    before = contents(data)
    cli.ok("find-speakers", "--plot", "exp/ev", data, "data/new")
    new, original = Path("data/new"), read_pairs("data/new/utt2original")
    assert contents(data) == before and sorted(original.values()) == utts
    for name in ("feats.scp", "text", "utt2dur", "vad.scp", *(["segments"] if segments else ["wav.scp", "reco2dur"])):
        assert list(read_keyed(new / name).items()) == [
            (k, read_keyed(data / name)[original[k]]) for k in sorted(original)
        ]
    for name in ("frame_shift", "conf/mfcc.conf", *(["wav.scp", "reco2dur"] if segments else [])):
        assert (new / name).read_bytes() == (data / name).read_bytes()
    speakers = list(read_pairs(new / "utt2spk").values())
    assert speakers == sorted(speakers) and not {"spk2gender", "utt2spk.bak"} & names(new)
    assert (new / "speakers.png").read_bytes().startswith(b"\x89PNG")

    (data / "utt2dur").unlink()
    (new / "notes").write_text("mine")
    cli.ok("find-speakers", "exp/ev", data, new)
    assert not {"utt2dur", "speakers.png"} & names(new) and "notes" in names(new)


def test_bad_utterances_are_named_and_left_out(cli, here):
    Path("nan").write_bytes(b"\0B" + encode_matrix(np.full((50, 13), np.nan, np.float32)))
    Path("one").write_bytes(b"\0B" + encode_matrix(np.ones((1, 13), np.float32)))
    edit("data/test/feats.scp", lambda lines: [b"test00-00 nan\n", b"test00-01 one\n", *lines[3:]])
    for command in (("find-speakers", "exp/ev"), ("decode", "--find-speakers", "exp/ev", "exp/mono/graph")):
        said = cli.ok(*command, "data/test", command[0]).err
        assert said.count("'test00-00': its f") == said.count("'test00-02': it is") == 1 and "Done 94, failed 2" in said
    assert len(read_pairs("find-speakers/utt2spk")) == len(read_lists("find-speakers/text")) == 94
    cli.fails("find-speakers", "--max-skipped=0", "exp/ev", "data/test", "strict", saying="2 of 96")
    assert not Path("strict").exists()


def test_statistics_that_turn_normalisation_off_stay_off(cli, here):
    stats = np.array([[5.0] * 11 + [0, 0, 9], [40.0] * 11 + [9, 9, 0]])
    Path("stats").write_bytes(b"\0B" + encode_matrix(stats))
    Path("data/test/cmvn.scp").write_text("test00 stats\n")
    cli.ok("find-speakers", "exp/ev", "data/test", "found")
    for new in read_all("ark:found/cmvn.ark", read_matrix).values():
        assert new[:, 11:13].tolist() == [[0, 0], [new[0, -1]] * 2] and new[0, :11].all()


def test_nobodys_directory_is_overwritten(cli, here):
    before = contents("data")
    cli.fails("find-speakers", "exp/ev", "data/test", "data/test", saying="name a new one")
    cli.fails("find-speakers", "exp/ev", "data/test", "data/train", saying="data/train holds other data")
    assert contents("data") == before


def test_a_space_that_cannot_find_speakers_says_how_to_get_one(cli, here):
    cli.ok("train", "--learn-speakers=false", "data/train", "data/lang", "exp/mono_ali", "exp/old")
    assert (
        "finds-speakers false" in cli.ok("info", "exp/old").out
        and "finds-speakers true" in cli.ok("info", "exp/ev").out
    )
    remedy = ["exp/old/final.ev", "steps_ev/train_ev.sh <train-data> <lang> <ali-dir> exp/old"]
    cli.fails("find-speakers", "exp/old", "data/test", "out", saying=remedy)
    cli.fails("decode", "--find-speakers", "exp/old", "exp/mono/graph", "data/test", "out", saying=remedy)
    cli.fails("find-speakers", "exp/mono_ali", "data/test", "out", saying=["final.ev, which does not exist"])
    cli.fails(
        "decode", "--find-speakers", "--per-utt", "exp/ev", "exp/mono/graph", "data/test", "out", saying="per-utt"
    )
    assert not Path("out").exists()


@pytest.mark.parametrize("options", ["--space=kernel", "--space=mllr-b", "--segments=mixture:4", "convert"])
def test_every_kind_of_space_finds_speakers(cli, an4, tmp_path, options):
    if options == "convert":
        space = shutil.copytree("exp/tri3_ev", tmp_path / "ev", ignore=shutil.ignore_patterns("decode*"))
        cli.ok("convert", "--num-eigenvoices=6", space, space)
    else:
        train = subset("data/train", tmp_path / "train", lambda _, speaker: speaker[1] in "ab")
        cli.ok("train", options, train, "data/lang", "exp/tri3_ali", tmp_path / "ev")
    cli.ok("find-speakers", tmp_path / "ev", "data/test", tmp_path / "found")
    assert pairs_agreeing(tmp_path / "found", "data/test") > 0.6  # by chance it is under 0.1
