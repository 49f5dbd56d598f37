"""Speech from other rooms, noises and bands than training's: its speakers are found, and it raises no alarm."""

import os
import shutil
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from helpers import matrices, shell, subset, unlabelled

from kaldi_ev import Adapter
from kaldi_ev.cli.main import run
from kaldi_ev.files.text import encode_lines, read_keyed, read_pairs


@pytest.fixture(scope="module")
def librispeech_ev(shared, tmp_path_factory):
    folder = tmp_path_factory.mktemp("librispeech")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(shared / "librispeech")
        assert run(["train", "data/train", "data/lang", "exp/tri3_ali", str(folder)]) == 0
    return folder


@pytest.fixture
def librispeech(shared, librispeech_ev, monkeypatch):
    monkeypatch.chdir(shared / "librispeech")
    return librispeech_ev


def groups_and_purity(found, truth):
    """The number of speakers in the directory `found`, and the mean share of an utterance's group that is its own."""
    speakers = read_pairs(f"{truth}/utt2spk")
    true_speaker = {place: speakers[utt] for utt, place in read_keyed(f"{truth}/feats.scp").items()}
    places = read_keyed(f"{found}/feats.scp")
    pairs = Counter((group, true_speaker[places[utt]]) for utt, group in read_pairs(f"{found}/utt2spk").items())
    sizes = Counter(group for group, _ in pairs.elements())
    return len(sizes), sum(count**2 / sizes[group] for (group, _), count in pairs.items()) / sizes.total()


@pytest.mark.parametrize(("name", "speakers"), [("phone", 20), ("noise", 20), ("room", 20), ("cv", 85)])
def test_speakers_are_found(cli, librispeech, tmp_path, name, speakers):
    said = cli.ok("find-speakers", librispeech, unlabelled(f"data/{name}", tmp_path / "alone"), tmp_path / "found").err
    assert "WARNING" not in said
    groups, purity = groups_and_purity(tmp_path / "found", f"data/{name}")
    assert groups == pytest.approx(speakers, rel=0.25)
    assert purity >= 0.9


def test_one_person_on_the_telephone_is_one_speaker(cli, librispeech, tmp_path):
    one = subset("data/phone", tmp_path / "one", lambda _, speaker: speaker == "r0061")
    assert cli.ok("find-speakers", librispeech, one, tmp_path / "found").out.startswith("found 1 speakers")


@pytest.mark.parametrize("name", ["phone", "noise", "room", "cv"])
def test_no_utterance_is_taken_for_other_features(cli, librispeech, tmp_path, name):
    cli.ok("feats", librispeech, f"data/{name}", f"ark:{tmp_path}/feats")
    adapter = Adapter.load(librispeech)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for feats in matrices(tmp_path / "feats").values():
            adapter.adapt(feats, method="si")
    assert not caught


def test_four_copies_of_each_utterance_give_the_same_speakers(cli, an4, tmp_path):
    (copies := tmp_path / "copies").mkdir()
    places = read_keyed("data/test/feats.scp").items()
    (copies / "feats.scp").write_bytes(encode_lines((f"{utt}-{n}", place) for utt, place in places for n in range(4)))
    cli.ok("find-speakers", "exp/tri3_ev", copies, tmp_path / "found")
    assert groups_and_purity(tmp_path / "found", "data/test") == (10, 1.0)


def an4_through(effects, folder):
    """AN4's test set after each of these effects of sox, as one data directory with the true speakers."""
    if not (os.environ.get("KALDI_EV_AN4") and shutil.which("sox")):
        pytest.skip("needs sox and AN4's audio: set KALDI_EV_AN4")
    folder.mkdir()
    lines, speakers = [], []
    for wav in sorted(Path(os.environ["KALDI_EV_AN4"]).glob("wav/an4test_clstk/*/*.wav")):
        for number, effect in enumerate(effects):
            lines.append(f"{wav.parent.name}-{wav.stem}-{number} sox -R -V1 {wav} -t wav - {effect} |\n")
            speakers.append(f"{wav.parent.name}-{wav.stem}-{number} {wav.parent.name}\n")
    (folder / "wav.scp").write_text("".join(lines))
    (folder / "utt2spk").write_text("".join(speakers))
    shell(f"compute-mfcc-feats --use-energy=false scp:{folder}/wav.scp ark,scp:{folder}/ark,{folder}/feats.scp")
    (alone := folder / "alone").mkdir()
    shutil.copy(folder / "feats.scp", alone)
    return alone


def test_a_narrow_band_is_not_one_speaker(cli, recipe, tmp_path):
    cli.ok("find-speakers", "exp/tri3_ev", an4_through(["sinc 300-3400"], tmp_path / "band"), tmp_path / "found")
    groups, purity = groups_and_purity(tmp_path / "found", tmp_path / "band")
    assert 8 <= groups <= 13
    assert purity > 0.6


def test_copies_with_other_dither_and_volume_are_no_new_speakers(cli, recipe, tmp_path):
    alone = an4_through(["vol 1", "vol 0.9", "vol 1.3", "vol 0.7"], tmp_path / "copies")
    cli.ok("find-speakers", "exp/tri3_ev", alone, tmp_path / "found")
    groups, purity = groups_and_purity(tmp_path / "found", tmp_path / "copies")
    assert 10 <= groups <= 12  # two voices are at the edge of splitting, and the dither decides
    found = read_keyed(tmp_path / "found/utt2spk")
    assert len({key.rpartition("-")[0] for key in found}) == 130  # a key has its speaker, so all four copies share one
    assert np.isclose(purity, 1, atol=0.03)
