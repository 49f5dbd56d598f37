"""Models that the Montreal Forced Aligner itself wrote: see tests/data/mfa."""

import json
import os
import re
import shutil
import zipfile
from pathlib import Path

import pytest
import yaml
from helpers import ROOT, keys_in, shell, subset

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.text import read_options
from kaldi_ev.kaldi import mfa
from kaldi_ev.kaldi.mfa_features import feature_configs
from kaldi_ev.kaldi.model_dir import check_phones
from kaldi_ev.steps.mfa_inputs import write_inputs

MODELS = ROOT / "tests/data/mfa"


def unzipped(name, folder):
    with zipfile.ZipFile(MODELS / f"{name}.zip") as archive:
        archive.extractall(folder)
    return folder / name


def change_meta(model, change):
    (model / "meta.json").write_text(json.dumps(change(json.loads((model / "meta.json").read_text()))))


@pytest.fixture
def model(tmp_path):
    return unzipped("sat", tmp_path)


@pytest.fixture
def lang(model, tmp_path):
    (tmp_path / "lang").mkdir()
    (tmp_path / "lang/phones.txt").write_text((model / "phones.txt").read_text().replace("\t", " ") + "#0 36\n")
    return tmp_path / "lang"


@pytest.fixture
def data(an4, tmp_path):
    return subset("data/test", tmp_path / "data", lambda _, speaker: speaker < "fv")


@pytest.fixture
def dictionary(an4, tmp_path):
    """AN4's, in the aligner's form: lower case, a tab, and a probability."""
    lines = (line.split() for line in Path("data/lang/phones/align_lexicon.txt").read_text().splitlines())
    words = (f"{word.lower()}\t0.9\t{' '.join(p[:-2] for p in said)}\n" for word, _, *said in lines if word[0] != "<")
    (tmp_path / "an4.dict").write_text("".join(words))
    return tmp_path / "an4.dict"


@pytest.mark.parametrize("lacking", [(), ("phones.txt",), ("phones.txt", "phone_mapping")])
def test_the_phones_are_checked_by_whatever_tells_them(model, lang, lacking):
    if lacking:
        (model / "phones.txt").unlink()
    change_meta(model, lambda meta: {key: value for key, value in meta.items() if key not in lacking})
    check_phones(lang, model)
    table = (lang / "phones.txt").read_text()
    (lang / "phones.txt").write_text(table.replace("AA 3", "AA 4").replace("AE 4", "AE 3"))
    with pytest.raises(KaldiEvError, match="its phone 3 is 'AE', and the model's is 'AA'"):
        check_phones(lang, model)
    (lang / "phones.txt").write_text(table.replace("#0", "ZH"))
    with pytest.raises(KaldiEvError, match="36 phones, and the model 35"):
        check_phones(lang, model)


def test_meta_yaml_and_the_folder_of_version_3_4_give_the_same_features(cli, model, data, tmp_path):
    cli.ok("feats", model, data, f"ark:{tmp_path}/expected")
    meta = json.loads((model / "meta.json").read_text())
    (model / "meta.json").unlink()
    (model / "meta.yaml").write_text(yaml.dump(meta | {"brackets": ("[", "]")}))  # a Python tag, as it wrote some
    (tmp_path / "new").mkdir()
    shutil.copytree(model, tmp_path / "new/acoustic")
    for form in (model, tmp_path / "new", shutil.make_archive(tmp_path / "new", "zip", tmp_path, "new")):
        cli.ok("feats", form, data, f"ark:{tmp_path}/found")
        assert (tmp_path / "found").read_bytes() == (tmp_path / "expected").read_bytes()


def test_a_model_with_pitch_says_what_the_features_lack(cli, data, tmp_path):
    cli.fails("feats", MODELS / "pitch.zip", data, "ark:/dev/null", saying=["3 dimensions of pitch", "prepare_mfa.sh"])
    settings = mfa.settings(unzipped("pitch", tmp_path))
    assert settings.skip_dims == [13, 14, 15]
    assert feature_configs(settings)["pitch_process.conf"]["add-delta-pitch"] == "true"


def test_other_mfcc_options_than_the_models_get_a_warning(cli, model, data):
    def said(config):
        (data / "conf").mkdir(exist_ok=True)
        (data / "conf/mfcc.conf").write_text(config)
        return cli.ok("feats", model, data, "ark:/dev/null").err

    assert "there is no" in cli.ok("feats", model, data, "ark:/dev/null").err
    assert "needs --snip-edges=false --high-freq=7800." in said("--use-energy=false\n")
    assert "WARNING" not in said("--use-energy=f\n--snip-edges=false # as the aligner\n--high-freq=-200\n")


def test_the_dictionary_takes_the_transcripts_spelling(model, tmp_path, caplog):
    (tmp_path / "words").write_text("yes\t0.5\t0.1\t1.0\t1.0\tY EH S\nno N OW\nbeige B EY ZH\n")
    (tmp_path / "text").write_text("a YES No, maybe\n")
    write_inputs(model, tmp_path / "words", tmp_path, tmp_path / "out")
    expected = ["yes 0.5 Y EH S", "no 1.0 N OW", "<unk> 1.0 spn", "No, 1.0 N OW", "YES 0.5 Y EH S"]
    assert (tmp_path / "out/dict/lexiconp.txt").read_text().splitlines() == expected
    assert "1 lines have phones that the model lacks" in caplog.text
    assert read_options(tmp_path / "out/conf/mfcc.conf")["snip-edges"] == "false"
    (tmp_path / "words").write_text("yes j ɛ s\n")
    with pytest.raises(KaldiEvError, match="not this model's dictionary"):
        write_inputs(model, tmp_path / "words", tmp_path, tmp_path / "other")


def test_one_command_makes_the_lang_directory_with_which_a_zip_aligns(recipe, data, dictionary, tmp_path):
    prepare = f"steps_ev/prepare_mfa.sh {MODELS}/sat.zip {dictionary} {data} {tmp_path}/mfa"
    assert "no wav.scp" in shell(prepare).stderr and "not empty" in shell(prepare, check=False).stderr
    shell(f"steps_ev/align_ev.sh --nj 1 {data} {tmp_path}/mfa/lang {MODELS}/sat.zip {tmp_path}/ali")
    assert len(keys_in(tmp_path / "ali", "ali")) == len((data / "text").read_text().splitlines())
    shell(f"steps/align_si.sh --nj 1 {data} {tmp_path}/mfa/lang {tmp_path}/ali {tmp_path}/kaldis")
    refused = shell(f"steps_ev/align_ev.sh --nj 1 {data} data/lang {MODELS}/sat.zip {tmp_path}/no", check=False)
    assert "different phones" in refused.stderr and not (tmp_path / "no").exists()


@pytest.mark.parametrize("name", ["sat", "pitch"])
def test_from_audio_a_model_fits_as_it_did_in_the_aligner(recipe, data, dictionary, tmp_path, name):
    if not (corpus := os.environ.get("KALDI_EV_AN4")):
        pytest.skip("needs AN4's audio: set KALDI_EV_AN4")
    keys = [line.split("-") for line in (data / "utt2spk").read_text().split()[::2]]
    wavs = (f"{who}-{what} {corpus}/wav/an4test_clstk/{who}/{what}-{who}-b.wav\n" for who, what in keys)
    (data / "wav.scp").write_text("".join(wavs))
    shell(f"steps_ev/prepare_mfa.sh {MODELS}/{name}.zip {dictionary} {data} {tmp_path}/mfa")
    done = shell(f"steps_ev/align_ev.sh --nj 1 {tmp_path}/mfa/{{data,lang}} {MODELS}/{name}.zip {tmp_path}/ali")
    assert "MFCC" not in done.stderr and len(keys_in(tmp_path / "ali", "ali")) == len(keys)
    found = re.search(r"per frame is (\S+)", (tmp_path / "ali/log/align_pass1.1.log").read_text())[1]
    trained = mfa.settings(unzipped(name, tmp_path)).meta["training"]["average_log_likelihood"]
    assert float(found) == pytest.approx(trained, abs=3)
