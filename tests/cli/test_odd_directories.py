"""Directories as users leave them: the right result, or the reason why there is none."""

import gzip
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import contents, edit, errors_in, matrices, rename_keys, subset

from kaldi_ev.store.stats_file import read_stats
from kaldi_ev.tables.table_reader import read_all

BOM = b"\xef\xbb\xbf"
TRAIN = ["train", "data/train", "data/lang", "exp/mono_ali", "new"]


def decode(*options, command="decode"):
    return [command, *options, "exp/ev", "exp/mono/graph", "data/test", "out"]


def keys_of(path):
    return [line.split()[0] for line in Path(path).read_bytes().splitlines()]


def test_utt2spk_says_what_the_data_is(cli, here):
    edit("data/test/utt2spk", lambda lines: lines[:16])
    result = cli.ok(*decode())
    assert keys_of("out/hyp.txt") == keys_of("data/test/utt2spk")
    assert (
        result.err.count("WARNING") == 1 and "80 utterances of feats.scp" in result.err and "2 speakers" in result.err
    )


@pytest.mark.parametrize("spk2utt", [b"other test00-00\n", b"", b"a x\nb x\n"])
def test_a_stale_spk2utt_is_ignored(cli, here, spk2utt):
    Path("data/test/spk2utt").write_bytes(spk2utt)
    result = cli.ok("info", "data/test")
    assert result.out == "utterances 96\nspeakers 12\n" and "spk2utt disagrees" in result.err


def test_keys_sort_as_bytes(cli, here):
    rename_keys("data/test", {b"test00": b"\xc1\xf5", b"test01": b"\xd2\xb6"})  # only the second is valid UTF-8
    expected = keys_of("data/test/utt2spk")
    cli.ok(*decode("--method=si"))
    cli.ok(*decode("--methods=si", "--curve=false", command="compare"))
    cli.ok("copy-data", "data/test", "copy")
    cli.ok("feats", "exp/ev", "data/test", "ark,scp:f.ark,f.scp")
    for path in ("out/hyp.txt", "out/hyp.si.txt", "copy/text", "copy/utt2spk", "copy/feats.scp", "f.scp"):
        assert keys_of(path) == expected
    assert keys_of("copy/spk2utt")[-2:] == [b"\xc1\xf5", b"\xd2\xb6"]
    Path("speakers").write_bytes(b"\xd2\xb6 train00-00\n\xc1\xf5 train01-00\n")
    tables = "ark:feats/train.ark", "ark:exp/mono_ali/ali.1.gz", "ark:stats"
    cli.ok("acc-stats", "--input=ali", "--spk2utt=ark:speakers", "exp/ev/final.mdl", *tables)
    cli.ok("sum-stats", "ark,scp:sum,sum.scp", "ark:stats")
    assert keys_of("sum.scp") == [b"\xc1\xf5", b"\xd2\xb6"]


@pytest.mark.parametrize(
    ("name", "command"),
    [
        *((f"exp/mono_ali/{name}", TRAIN) for name in ("final.alimdl", "final.mat", "cmvn_opts", "final.occs")),
        *((f"exp/mono_ali/{name}", TRAIN) for name in ("trans.1", "num_jobs", "splice_opts", "tree")),
        *((name, decode("--method=si")) for name in ("exp/ev/final.ev", "data/test/utt2spk", "data/test/text")),
        ("exp/mono/graph/num_pdfs", decode()),
        ("exp/ev/final.alimdl", ["info", "exp/ev"]),
        ("exp/ev/spk2age", ["plot", "exp/ev"]),
        ("states/test00.state", decode("--incremental", "--state-dir=states")),
    ],
)
def test_a_dead_link_is_not_an_absent_file(cli, here, name, command):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).unlink(missing_ok=True)
    Path(name).symlink_to("35.gone")
    cli.fails(*command, saying=[name, "35.gone"])


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("data/test/utt2spk", decode()),
        ("data/test/feats.scp", decode()),
        ("exp/mono_ali/num_jobs", TRAIN),
        ("sets", [*TRAIN, "--segments=phone", "--phone-sets=sets"]),
        ("list", ["adapt", "--method=si", "--one-pass", "--spk2utt=ark:list", "exp/ev/final.mdl", "ark:x", "ark:y"]),
    ],
)
def test_an_empty_list_is_not_an_absent_one(cli, here, name, command):
    Path(name).write_text("\n")
    cli.fails(*command, saying=[name, "empty"])


def test_transforms_that_are_lost_or_of_nobody(cli, here):
    Path("exp/mono_ali/trans.2").touch()
    cli.fails(*TRAIN, saying="trans.1 does not exist")
    Path("exp/mono_ali/trans.1").touch()
    assert "no transform for 40 speakers" in cli.ok(*TRAIN).err


@pytest.mark.parametrize(("name", "words"), [("lda.mat", "Montreal Forced Aligner"), ("tandem", "tandem system")])
def test_a_layout_that_we_do_not_know_is_refused(cli, here, name, words):
    for folder in ("exp/ev", "exp/mono_ali"):
        Path(folder, name).write_text("[ 1 ]\n")
    for command in (["info", "exp/ev"], ["check", "exp/ev"], decode(), TRAIN):
        cli.fails(*command, saying=[name, words])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda line: line.lower(), "100% of the words are unknown .* upper and lower case"),
        (lambda line: line.replace(b" W", b" \xd2\xb5\xff"), "100% of the words are unknown .* encodings"),
        (lambda line: line.replace(b"\n", b".\n"), r"1\d% of the words are unknown .* punctuation"),
        (lambda line: line.split()[0] + b"\n", r"96 of 96 lines \(100%\) have a key and no words"),
    ],
)
@pytest.mark.parametrize("command", ["decode", "compare"])
def test_transcripts_that_do_not_fit_the_words_say_why(cli, here, change, words, command):
    edit("data/test/text", lambda lines: map(change, lines))
    options = ["--method=si"] if command == "decode" else ["--methods=si", "--curve=false"]
    log = cli.ok(*decode(*options, command=command)).err
    assert re.search(f"WARNING .*{words}", log) and log.count("WARNING") == 1


def test_transcripts_of_other_utterances_say_why(cli, here):
    edit("data/test/text", lambda lines: [a[:9] + b[9:] for a, b in zip(lines, lines[::-1], strict=True)])
    assert "belong to other utterances" in cli.ok(*decode("--method=si")).err


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("joint", ["plain", "no line end", "overlap"])
def test_texts_joined_by_cat(cli, here, encoding, joint):
    expected = cli.ok(*decode("--method=si")).out
    lines = Path("data/test/text").read_text().splitlines(True)
    first, second = "".join(lines[:40]), "".join(lines[39 if joint == "overlap" else 40 :])
    first = first.rstrip() if joint == "no line end" else first
    Path("data/test/text").write_bytes(first.encode(encoding) + second.encode(encoding))
    result = cli.ok(*decode("--method=si"))
    assert result.out == expected and "WARNING" not in result.err


def test_incremental_decoding_counts_no_utterance_twice(cli, here):
    command = decode("--incremental", "--state-dir=states")
    Path("data/test").rename("data/all")
    subset("data/all", "data/test", lambda utt, _: utt[-1] < "5")
    cli.ok(*command)
    once = contents("states")
    assert "60 utterances are in the states" in cli.ok(*command).err
    assert contents("states") == once
    shutil.rmtree("data/test")
    Path("data/all").rename("data/test")
    frames = sum(map(len, matrices("feats/test.ark").values()))
    assert f"over {frames} frames" in cli.ok(*command, "--silence-weight=1", "--state-dir=whole").err
    assert (
        re.search(r"over \d+", cli.ok(*command).err)[0]
        == re.search(r"over \d+", cli.ok(*decode("--incremental")).err)[0]
    )


def test_sums_count_no_table_twice(cli, here):
    Path("ali").write_bytes(gzip.decompress(Path("exp/mono_ali/ali.1.gz").read_bytes()))
    for name in "012":
        Path("speakers").write_text(f"s train00-0{name}\n")
        options = "--input=ali", "--spk2utt=ark:speakers"
        cli.ok("acc-stats", *options, "exp/ev/final.mdl", "ark:feats/train.ark", "ark:ali", f"ark:{name}")

    def frames(name):
        return read_all(f"ark:{name}", read_stats)["s"].stats.si.total

    cli.ok("sum-stats", "ark:all", "ark:0", "ark:1")
    assert "count once" in cli.ok("sum-stats", "ark:all", "ark:0", "ark:1", "ark:2", "ark:2", "ark:all").err
    assert frames("all") == pytest.approx(sum(map(frames, "012")))
    cli.ok("sum-stats", "ark:a", "ark:0", "ark:1")
    cli.ok("sum-stats", "ark:b", "ark:1", "ark:2")
    cli.fails("sum-stats", "ark:all", "ark:a", "ark:b", saying="overlap")


@pytest.mark.parametrize("options", ["--fmllr-min-count=1e9", "--fmllr-update-type=none"])
def test_a_speaker_without_a_transform_gets_the_alignment_model(cli, an4, tmp_path, options):
    data = subset("data/test", tmp_path / "data", lambda _, speaker: speaker < "fv")
    folders = "--per-utt=true", "exp/tri3_ev", "exp/tri3/graph", data, tmp_path / "out"
    assert errors_in(cli.ok("decode", "--method=fmllr", options, *folders).out) == errors_in(
        cli.ok("decode", "--method=si", *folders).out
    )
    cli.ok("feats", "exp/tri3_ev", data, f"ark:{tmp_path}/feats")
    adapt = (
        "adapt",
        "--space=exp/tri3_ev",
        "--one-pass",
        "--output=likes",
        "exp/tri3_ev/final.mdl",
        f"ark:{tmp_path}/feats",
    )
    for method in ("ev", "fmllr+ev"):
        cli.ok(*adapt, f"ark:{tmp_path}/{method}", f"--method={method}", options, "--num-iters=1")
    np.testing.assert_allclose(*(matrices(tmp_path / name)["fcaw-an406"] for name in ("ev", "fmllr+ev")), atol=1e-2)


def test_the_curves_amounts_are_what_they_say(cli, here):
    for amounts in ("2,5", "0"):
        cli.fails(*decode(f"--amounts={amounts}", command="compare"), saying=["--amounts", "1 to 4"])
    edit("data/test/utt2spk", lambda lines: lines[:20])  # the third speaker has four utterances
    result = cli.ok(*decode("--methods=si", "--amounts=1,3", command="compare"))
    assert "leaves out 1 speakers" in result.err
    feats = matrices("feats/test.ark")
    seconds = sum(len(feats[f"test0{speaker}-0{utt}"]) for speaker in range(2) for utt in range(3)) / 200
    assert result.out.splitlines()[-1].split()[1:3] == ["3", f"{seconds:.1f}"]


def test_options_that_name_nothing_or_change_nothing(cli, here):
    cli.fails("plot", "--data=gone", "exp/ev", saying="gone does not exist")
    cli.fails("plot", "--data=data/test", "exp/ev", saying="spk2gender")
    cli.fails("est-space", "--data=gone", "data/lang", "exp/mono_ali", "new", "ark:x", saying="gone does not exist")
    assert "--kernel-beta is ignored" in cli.ok(*TRAIN, "--kernel-beta=0.1").err


def test_bad_labels_do_not_stop_training(cli, here):
    Path("data/train/spk2gender").write_text("train00 f m\n")
    assert "plots will lack" in cli.ok(*TRAIN).err
