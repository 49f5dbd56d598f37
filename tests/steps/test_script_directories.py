"""The scripts on directories as users leave them. These need Kaldi's programs."""

import re
import shutil
from pathlib import Path

import pytest
from helpers import contents, edit, errors_in, keys_in, matrices, rename_keys, shell, split_by_hand, subset

SIX = ("fash", "fbbh", "fclc", "fejs", "ffmm", "fjam")


@pytest.fixture
def data(any_recipe, tmp_path):
    return subset("data/train", tmp_path / "data", lambda _, speaker: speaker in SIX)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def system(any_recipe, tmp_path):
    return shutil.copytree(
        "exp/tri3_ev", tmp_path / "system", ignore=lambda d, names: [n for n in names if Path(d, n).is_dir()]
    )


def align(data, out, options="--nj 2", model="exp/tri3_ev", check=True):
    return shell(f"steps_ev/align_ev.sh {options} {data} data/lang {model} {out}", check=check)


def decode(data, out, options="--nj 2", check=True):
    return shell(f"steps_ev/decode_ev.sh {options} exp/tri3/graph {data} {out}", check=check)


def utterances(data):
    return {line.split()[0] for line in (data / "utt2spk").read_bytes().splitlines()}


@pytest.mark.parametrize(
    "script", ["train_ev.sh data/train data/lang exp/tri1_ali", "align_ev.sh data/train data/lang exp/tri1_ev"]
)
def test_another_model_in_the_target_is_refused(any_recipe, out, script):
    shutil.copytree("exp/tri2", out)
    before = contents(out)
    done = shell(f"steps_ev/{script} {out}", check=False)
    assert done.returncode and "holds another model" in done.stderr and contents(out) == before


def test_our_directories_follow_a_retrained_system(data, out, tmp_path):
    for system in ("tri3", "tri1"):
        shell(f"steps_ev/train_ev.sh --nj {system[-1]} {data} data/lang exp/{system}_ali {out}")
        align(data, tmp_path / "ali", f"--nj {system[-1]}", out)
    for folder in (out, tmp_path / "ali"):
        assert (folder / "final.mdl").read_bytes() == Path("exp/tri1/final.mdl").read_bytes()
        assert not [path for path in folder.iterdir() if re.search(r"\.[23]|final.mat|alimdl|backup", path.name)]


def test_kaldis_results_for_the_same_model_go_into_the_backup(recipe, data, out, system):
    shell(f"steps/align_fmllr.sh --nj 3 {data} data/lang exp/tri3 {out}")
    shell(f"steps/decode_fmllr.sh --nj 3 exp/tri3/graph {data} {system}/decode")
    before = [contents(folder) for folder in (out, system)]
    assert ".backup/1" in align(data, out).stderr and ".backup/1" in decode(data, system / "decode").stderr
    for folder, old in zip((out, system), before, strict=True):
        kept = set(contents(folder).values())
        assert [name for name, value in old.items() if value not in kept and "score." not in name.name] == []
    assert not (out / "ali.3.gz").exists() and not (system / "decode/lat.3.gz").exists()


@pytest.mark.parametrize("lost", [7, 9])
def test_the_share_skipped_is_of_the_whole_run(data, out, lost):
    edit(
        data / "text",
        lambda lines: [line.rstrip() + b" SEVENTEEN" * 99 + b"\n" for line in lines[:lost]] + lines[lost:],
    )
    assert f"{lost} of {len(utterances(data))} utterances were skipped" in align(data, out, "--nj 6").stderr
    assert len(keys_in(out, "ali")) == len(utterances(data)) - lost
    shell(f"steps_ev/train_ev.sh --nj 6 {data} data/lang {out} {out}_ev")


@pytest.mark.parametrize("script", ["align", "decode", "train"])
def test_every_script_obeys_max_skipped(data, out, system, script):
    edit(data / "feats.scp", lambda lines: lines[20:])
    result, arguments = {
        "align": (out / "ali.1.gz", f"{data} data/lang {system} {out}"),
        "decode": (system / "decode/lat.1.gz", f"exp/tri3/graph {data} {system}/decode"),
        "train": (out / "final.ev", f"{data} data/lang exp/tri3_ali {out}"),
    }[script]
    done = shell(f"steps_ev/{script}_ev.sh --nj 6 {arguments}", check=False)
    assert done.returncode and "20 of " in done.stderr and "--max-skipped" in done.stderr and not result.exists()
    shell(f"steps_ev/{script}_ev.sh --nj 6 --max-skipped 0.4 {arguments}")
    assert result.exists()


def test_the_last_utterances_have_no_text(data, out):
    edit(data / "text", lambda lines: lines[:-5])
    assert "Broken pipe" not in align(data, out, "--nj 1").stderr
    assert len(keys_in(out, "ali")) == len(utterances(data)) - 5


def test_a_subset_made_by_hand(data, out, system):
    shutil.copy("data/train/feats.scp", data)
    for done in (align(data, out), decode(data, system / "decode")):
        assert done.stderr.count("WARNING") == 1 and "utt2spk" in done.stderr
    assert keys_in(out, "ali") == keys_in(system / "decode", "lat") == utterances(data)


def test_speakers_named_in_gbk(data, out):
    rename_keys(data, {b"fash": b"\xc1\xf5", b"fbbh": b"\xd2\xb6"})
    align(data, out, "--nj 1")
    assert keys_in(out, "ali") == utterances(data)


def test_a_config_is_shell(data, system, tmp_path):
    (tmp_path / "conf").write_text(
        "beam=9.5; lattice_beam=3.5\nfirst_beam=$beam dir=elsewhere\nmax_active=$((2 * 500))\n"
    )
    decode(data, system / "decode", f"--nj 1 --max-active 900 --config {tmp_path}/conf")
    assert "--beam=9.5 --max-active=900 --lattice-beam=3.5" in (system / "decode/log/decode.1.log").read_text()
    assert "--beam=9.5" in (system / "decode.si/log/decode.1.log").read_text()


def test_a_dead_alignment_model_is_refused(data, system, out):
    (system / "final.alimdl").unlink()
    (system / "final.alimdl").symlink_to("35.alimdl")
    shutil.copy("exp/tri3_ali/ali.1.gz", system)
    train = shell(f"steps_ev/train_ev.sh {data} data/lang {system} {out}", check=False)
    for done in (train, align(data, out, model=system, check=False), decode(data, system / "decode", check=False)):
        assert done.returncode and "final.alimdl is a link to 35.alimdl" in done.stderr


def test_transcripts_are_checked_and_scored_clean(data, system, out):
    decode(data, system / "clean", "--nj 1 --one-pass true")
    edit(
        data / "text", lambda lines: [b"\xef\xbb\xbf" * (number % 30 == 0) + line for number, line in enumerate(lines)]
    )
    decode(data, system / "marked", "--nj 1 --one-pass true")
    assert errors_in((system / "clean/wer_14").read_text()) == errors_in((system / "marked/wer_14").read_text())
    edit(data / "text", lambda lines: [line.lower() for line in lines])
    for done in (align(data, out, check=False), decode(data, system / "lower", "--nj 1 --one-pass true")):
        assert "100% of the words are unknown" in done.stderr


def test_later_stages_find_what_kaldi_leaves(recipe, data, out, tmp_path):
    theirs = shutil.copytree(data, tmp_path / "theirs")
    shell(f"steps/align_fmllr.sh --nj 4 {theirs} data/lang exp/tri3 {out}_kaldi")
    align(data, out, "--nj 4")
    assert contents(data) == contents(theirs)
    assert {path.name for path in Path(f"{out}_kaldi").iterdir()} <= {path.name for path in out.iterdir()}


def test_an_existing_split_says_what_each_job_has(data, out, system):
    split_by_hand(data, SIX[:1] + SIX[3:], SIX[1:3])
    before = contents(data)
    align(data, out)
    decode(data, system / "decode", "--nj 2 --one-pass true")
    for job in (1, 2):
        wanted = utterances(data / f"split2/{job}")
        assert keys_in(out, "ali", job) == keys_in(system / "decode", "lat", job) == wanted
    assert list(matrices(out / "trans.2")) == list(SIX[1:3]) and contents(data) == before


def test_a_first_pass_model_of_the_users_own_is_used(data, system):
    shell(f"gmm-boost-silence --boost=2 1 {system}/final.alimdl {system}/boosted.mdl")
    small = subset(data, data.parent / "small", lambda utt, _: utt == "fash-an251")
    decode(small, system / "decode", f"--nj 1 --alignment-model {system}/boosted.mdl")
    assert "boosted.mdl" in (system / "decode.si/log/decode.1.log").read_text()
    done = decode(small, system / "decode", "--nj 1 --one-pass true --first-beam 5 --retry-beam 9 --align-beam 10")
    assert re.findall(r"--(\S+) is ignored", done.stderr) == ["retry-beam", "first-beam"]
