"""No command replaces or removes a file that it did not write, and our own output is replaced freely."""

import shutil
from pathlib import Path

import pytest
from helpers import contents, subset

from kaldi_ev.evaluate import synthetic
from kaldi_ev.files.ownership import LEDGER

TRAIN = ["train", "data/few_train", "data/lang", "exp/mono_ali"]
ON_TEST = ["exp/ev", "exp/mono/graph", "data/few_test", "out"]
MODELS = ["adapt", "--method=map", "--input=ali", "--output=mdl", "--spk2utt=ark:data/train/spk2utt"]
MODELS += ["exp/ev/final.mdl", "ark:feats/train.ark", "ark:exp/mono_ali/ali.1.gz", "out"]
WRITERS = {
    "train": [*TRAIN, "out"],
    "decode": ["decode", "--method=si", *ON_TEST],
    "compare": ["compare", "--methods=si", "--amounts=1", *ON_TEST],
    "plot": ["plot", "exp/ev", "out"],
    "copy-data": ["copy-data", "data/test", "out"],
    "install-steps": ["install-steps", "out"],
    "demo": ["demo", "out"],
    "adapt": MODELS,
}


@pytest.fixture
def here(here):
    """With subsets of the data that are quick to train on and to decode."""
    keep_few(here)
    return here


def keep_few(here):
    for part, first_left_out in (("train", "train06"), ("test", "test03")):
        shutil.rmtree(few := here / f"data/few_{part}", ignore_errors=True)
        subset(here / "data" / part, few, lambda _, speaker, end=first_left_out: speaker < end)


def retrain(here):
    """Other data, and another model of the same size, under the same names."""
    synthetic.write_corpus(here, seed=1)
    keep_few(here)


def test_another_systems_directory_is_refused_before_any_work(cli, an4):
    before = contents("exp/tri2")
    log = cli.fails("train", "data/train", "data/lang", "exp/tri1_ali", "exp/tri2", saying="another model").err
    cli.fails("est-space", "data/lang", "exp/tri1_ali", "exp/tri2", "ark:never-read", saying="exp/tri2/final.mdl")
    assert contents("exp/tri2") == before and log.count("\n") == 1


def put_mine_in_the_way(here, name, as_link):
    path = here / "out" / name
    path.parent.mkdir(parents=True)
    (here / "mine" if as_link else path).write_text("my own work\n")
    if as_link:
        path.symlink_to(here / "mine")
    return path


@pytest.mark.parametrize(
    ("command", "name"),
    [
        *(("train", name) for name in ("final.mdl", "final.alimdl", "final.mat", "tree", "cmvn_opts")),
        ("copy-data", "text"),
        ("demo", "data/train/text"),
    ],
)
@pytest.mark.parametrize("as_link", [False, True])
def test_another_model_or_other_data_in_the_way_stops_the_command(cli, here, command, name, as_link):
    put_mine_in_the_way(here, name, as_link)
    before = contents(here)
    cli.fails(*WRITERS[command], saying=f"out/{name}")
    assert contents(here) == before


@pytest.mark.parametrize(
    ("command", "name", "as_link"),
    [
        ("train", "final.ev", False),
        ("decode", "hyp.txt", True),
        ("decode", "wer", False),
        ("compare", "table.txt", False),
        ("compare", "curve.png", True),
        ("plot", "speakers.png", False),
        ("install-steps", "steps_ev/decode_ev.sh", False),
        ("adapt", "train03.mdl", True),
    ],
)
def test_any_other_file_in_the_way_goes_into_the_backup(cli, here, command, name, as_link):
    path = put_mine_in_the_way(here, name, as_link)
    assert ".backup/1" in cli.ok(*WRITERS[command]).err
    assert (path.parent / ".backup/1" / path.name).read_text() == "my own work\n"
    assert path.read_bytes() != b"my own work\n"


@pytest.mark.parametrize("command", ["train", "decode", "compare", "plot", "copy-data", "adapt"])
def test_our_output_is_replaced_after_retraining(cli, here, command):
    cli.ok(*WRITERS[command])
    first = contents("out")
    retrain(here)
    cli.ok(*TRAIN, "exp/ev")
    cli.ok(*WRITERS[command])
    cli.ok(*WRITERS[command][:-1], "fresh")
    found, fresh = ({k: v for k, v in contents(name).items() if str(k)[0] != "."} for name in ("out", "fresh"))
    assert found == fresh and not fresh.items() <= first.items()
    assert not Path("out/.backup").exists()


def test_a_file_of_ours_that_the_user_changed_is_theirs(cli, here):
    cli.ok("install-steps")
    with Path("steps_ev/decode_ev.sh").open("a") as script:
        script.write("# mine\n")
    cli.ok("install-steps")
    assert Path("steps_ev/.backup/1/decode_ev.sh").read_text().endswith("# mine\n")
    retrain(here)
    Path("exp/ev/final.mdl").write_bytes(Path("exp/ev/final.mdl").read_bytes() + b" ")
    cli.fails(*TRAIN, "exp/ev", saying="another model")


def test_the_same_model_keeps_its_links_and_extras_and_stays_the_users(cli, here):
    shutil.copytree("exp/mono_ali", "out", ignore=shutil.ignore_patterns("ali.*", LEDGER))
    Path("out/final.mdl").rename("out/35.mdl")
    Path("out/final.mdl").symlink_to("35.mdl")
    for name in ("full.mat", "final.occs", "spk2gender"):
        Path("out", name).write_text("mine")
    before = contents("out")
    cli.ok(*TRAIN, "out")
    assert contents("out").items() > before.items() and Path("out/final.ev").exists()
    Path("out/35.mdl").replace("out/final.mdl")
    retrain(here)
    cli.fails(*TRAIN, "out", saying="another model")


def test_only_our_outdated_files_are_removed(cli, here):
    cli.ok(*WRITERS["decode"])
    cli.ok(*WRITERS["compare"])
    Path("out/curve.png").write_text("mine")
    cli.ok("compare", "--methods=si", "--curve=false", *ON_TEST)
    assert Path("out/curve.png").read_text() == "mine" and not Path("out/curve.txt").exists()
    Path("data/few_test/text").unlink()
    cli.ok(*WRITERS["decode"])
    assert not Path("out/wer").exists()
    Path("out/wer").write_text("mine")
    cli.ok(*WRITERS["decode"])
    assert Path("out/wer").read_text() == "mine"


def test_a_speaker_called_final_does_not_replace_the_model(cli, here):
    Path("data/train/spk2utt").write_text("final train00-00\n")
    cli.fails(*MODELS[:-1], "exp/mono_ali", saying="final.mdl")


@pytest.mark.parametrize("name", ["final.mdl", "final.ev"])
def test_a_table_is_not_written_over_a_model(cli, here, name):
    cli.fails("feats", "exp/ev", "data/test", f"ark:exp/ev/{name}", saying="holds a model")


def test_cleaning_a_data_directory_in_place_keeps_the_originals(cli, here):
    Path("data/test/text").write_bytes(old := Path("data/test/text").read_bytes().replace(b"\n", b"\r\n"))
    assert ".backup/1" in cli.ok("copy-data", "data/test", "data/test").err
    assert Path("data/test/.backup/1/text").read_bytes() == old
    assert b"\r" not in Path("data/test/text").read_bytes()
