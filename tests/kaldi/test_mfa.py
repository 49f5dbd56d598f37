"""Models laid out as the Montreal Forced Aligner lays them out."""

import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
from helpers import errors_in, matrices, shell, subset

from kaldi_ev.kaldi.features import FeaturePipeline

# That aligner's LDA models do say uses_deltas, and not uses_splices.
USUAL = {
    "uses_cmvn": True,
    "uses_deltas": True,
    "uses_splices": False,
    "splice_left_context": 4,
    "splice_right_context": 4,
}


def lay_out(folder, source, architecture="gmm-hmm", **features):
    folder.mkdir()
    for name in ("final.mdl", "final.alimdl", "final.occs", "tree", "final.mat"):
        if Path(source, name).exists():
            shutil.copy(Path(source, name), folder / name.replace("final.mat", "lda.mat"))
    (folder / "meta.json").write_text(json.dumps({"architecture": architecture, "features": USUAL | features}))
    return folder


def zipped(folder):
    return Path(shutil.make_archive(str(folder), "zip", folder.parent, folder.name))


@pytest.mark.parametrize("system", ["tri1", "tri3"])
def test_the_zip_and_its_folder_give_kaldis_features(cli, an4, tmp_path, system):
    folder = lay_out(tmp_path / "english", f"exp/{system}")
    for number, model in enumerate((f"exp/{system}", folder, zipped(folder))):
        cli.ok("feats", model, "data/test", f"ark:{tmp_path}/{number}")
        assert (tmp_path / str(number)).read_bytes() == (tmp_path / "0").read_bytes()
        assert cli.ok("info", model).out == cli.ok("info", f"exp/{system}").out
        cli.ok("check", "--method=fmllr", f"--graph=exp/{system}/graph", model)


def test_a_space_for_a_zip_is_a_directory_of_kaldis(cli, an4, tmp_path):
    model = zipped(lay_out(tmp_path / "english", "exp/tri3_ali", use_pitch=True))
    cli.ok("acc-train", "data/train", "data/lang", "exp/tri3_ali", f"ark:{tmp_path}/stats")
    cli.ok("est-space", "--num-eigenvoices=2", "data/lang", model, tmp_path / "ev", f"ark:{tmp_path}/stats")
    assert (tmp_path / "ev/final.mat").read_bytes() == Path("exp/tri3_ali/final.mat").read_bytes()
    assert (tmp_path / "ev/splice_opts").read_text() == "--left-context=4 --right-context=4\n"
    assert (tmp_path / "ev/cmvn_opts").read_text() == "--norm-means=true --skip-dims=13:14:15\n"
    cli.ok("feats", tmp_path / "ev", "data/test", f"ark:{tmp_path}/feats")
    assert len(matrices(tmp_path / "feats")) == 130


@pytest.mark.parametrize(
    ("features", "expected"),
    [({}, [0, 0, 0]), ({"uses_cmvn": False}, None), ({"use_pitch": True, "num_coefficients": 2}, [0, 0, 1])],
)
def test_means_are_taken_off_as_the_settings_say(tmp_path, features, expected):
    pipeline = FeaturePipeline.load(lay_out(tmp_path / "model", tmp_path, uses_deltas=False, **features))
    assert pipeline.norm_means == bool(expected)
    if expected:
        assert pipeline(np.ones((1, 3)), np.ones((2, 4))).tolist() == [expected]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"uses_voiced": True}, "uses_voiced"),
        ({"uses_splices": True}, "lda.mat"),
        ({"splice_left_context": "3"}, "splice_left_context"),
        ({"architecture": "ivector"}, "ivector"),
    ],
)
def test_what_we_cannot_honour_is_refused(cli, corpus, tmp_path, changes, words):
    cli.fails("info", zipped(lay_out(tmp_path / "model", corpus / "exp/ev", **changes)), saying=["model.zip", words])


def test_bad_zips(cli, corpus, tmp_path):
    path = zipped(lay_out(tmp_path / "model", corpus / "exp/ev"))
    path.write_bytes(path.read_bytes()[:-100])
    cli.fails("check", path, saying=["model.zip", "damaged"])
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("dictionary.txt", "")
    cli.fails("check", path, saying=["model.zip", "0 files named final.mdl"])


def test_somebodys_own_meta_json_is_passed_over(cli, here):
    Path("exp/ev/cmvn_opts").unlink()
    Path("exp/ev/meta.json").write_text("[1]")
    assert FeaturePipeline.load(Path("exp/ev")).delta_order == 0


def test_training_says_how_to_get_a_models_alignments(cli, an4, tmp_path):
    folder = lay_out(tmp_path / "model", "exp/tri3")
    for model in (folder, zipped(folder)):
        cli.fails("train", "data/train", "data/lang", model, "exp/new", saying=[model.name, "align_ev.sh"])


def test_from_a_zip_to_an_adapted_decode_with_the_scripts(recipe, tmp_path):
    folder = lay_out(tmp_path / "english", "exp/tri3")
    data = subset("data/train", tmp_path / "data", lambda _, speaker: speaker < "fe")
    for number, model in enumerate(("exp/tri3", folder, zipped(folder))):
        shell(f"steps_ev/align_ev.sh --nj 1 {data} data/lang {model} {tmp_path}/{number}")
        for name in ("ali.1.gz", "trans.1", "final.mat"):
            assert (tmp_path / f"{number}/{name}").read_bytes() == (tmp_path / f"0/{name}").read_bytes()
    test = subset("data/test", tmp_path / "test", lambda _, speaker: speaker == "fcaw")
    for model in (tmp_path / "2", folder):  # with the space that aligning built, and with none
        shell(f"steps_ev/decode_ev.sh --nj 1 exp/tri3/graph {test} {model}/decode")
        assert errors_in((model / "decode/wer_14").read_text()) < 10
    done = shell(f"steps_ev/train_ev.sh {data} data/lang {folder}.zip {tmp_path}/ev", check=False)
    assert done.returncode and "aligning ones take a model's zip" in done.stderr

    for name in ("ali.1.gz", "num_jobs"):
        shutil.copy(tmp_path / "2" / name, folder)
    shell(f"steps_ev/train_sat_ev.sh --num-iters 2 --fmllr-iters '' 200 400 {data} data/lang {folder} {tmp_path}/sat")
    assert (tmp_path / "sat/final.mat").read_bytes() == (folder / "lda.mat").read_bytes()
