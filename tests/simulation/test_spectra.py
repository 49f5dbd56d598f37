import os
from pathlib import Path

import numpy as np
import pytest
from helpers import matrices, shell

from kaldi_ev.simulation.spectra import FeatureKind
from kaldi_ev.tables.matrices import read_matrix
from kaldi_ev.tables.table_reader import read_all

MFCC, FBANK = "compute-mfcc-feats", "compute-fbank-feats"
HIRES = "--use-energy=false --num-mel-bins=40 --num-ceps=40 --low-freq=20 --high-freq=-400"
NARROW = "--sample-frequency=8000 --allow-downsample=true"


def kind_of(utterances):
    return FeatureKind.of(np.concatenate([each - each.mean(axis=0) for each in utterances]))


@pytest.fixture
def computed(kaldi_root, tmp_path):
    """Runs one of Kaldi's programs on 30 recordings of AN4, and gives the features."""
    if not os.environ.get("KALDI_EV_AN4"):
        pytest.skip("needs AN4's audio: set KALDI_EV_AN4")
    files = sorted(Path(os.environ["KALDI_EV_AN4"]).glob("wav/an4_clstk/*/*.*"))[::32]
    (tmp_path / "wav.scp").write_text("".join(f"u{n:02} sox {path} -t wav - |\n" for n, path in enumerate(files)))

    def compute(program, pitch=False):
        line = f"{program} scp:wav.scp ark:-"
        if pitch:
            of_pitch = "ark:compute-and-process-kaldi-pitch-feats scp:wav.scp ark:- |"
            line += f" | paste-feats --length-tolerance=2 ark:- '{of_pitch}' ark:-"
        shell(f"{line} >feats.ark", cwd=tmp_path)
        return list(matrices(tmp_path / "feats.ark").values())

    return compute


@pytest.mark.parametrize(
    ("program", "pitch", "expected"),
    [
        (f"{MFCC} --use-energy=false", False, FeatureKind(True, 13, False)),
        (MFCC, False, FeatureKind(True, 13, True)),
        (f"{MFCC} {NARROW}", False, FeatureKind(True, 13, True)),
        (f"{MFCC} {NARROW} --use-energy=false", False, FeatureKind(True, 13, False)),
        (f"{MFCC} --use-energy=false", True, FeatureKind(True, 13, False)),
        (f"{MFCC} {HIRES}", False, FeatureKind(True, 40, False)),
        (f"{MFCC} {HIRES}", True, FeatureKind(True, 40, False)),
        (FBANK, False, FeatureKind(False, 23, False)),
        (f"{FBANK} --num-mel-bins=80", True, FeatureKind(False, 80, False)),
        ("compute-plp-feats", False, None),
        ("compute-plp-feats", True, None),
        (f"{FBANK} --use-log-fbank=false", False, None),
    ],
)
def test_the_kind_of_kaldis_features_is_told(computed, program, pitch, expected):
    assert kind_of(computed(program, pitch)) == expected


def test_the_bands_give_kaldis_cepstra(computed):
    bands, cepstra = (computed(f"{program} --dither=0 --use-energy=false")[0] for program in (FBANK, MFCC))
    np.testing.assert_allclose(FeatureKind(True, 13, False).features(bands, 0 * cepstra), cepstra, atol=2e-3)


@pytest.fixture
def cepstra(shared, monkeypatch):
    monkeypatch.chdir(shared / "an4")
    return list(read_all("scp:data/test/feats.scp", read_matrix).values())


def test_normalised_or_random_features_are_of_no_kind(cepstra):
    assert kind_of(cepstra) == FeatureKind(True, 13, False)
    assert kind_of([each / each.std(axis=0) for each in cepstra]) is None
    assert kind_of([np.random.default_rng(0).normal(0, 3, (5000, 13))]) is None
    assert kind_of([np.zeros((5000, 13))]) is None


@pytest.mark.parametrize(
    "kind", [FeatureKind(True, 10, False), FeatureKind(True, 10, True), FeatureKind(False, 10, False)]
)
def test_unchanged_bands_give_the_same_features(cepstra, kind):
    np.testing.assert_allclose(kind.features(kind.bands(cepstra[0]), cepstra[0]), cepstra[0], atol=1e-3)


def test_louder_bands_raise_only_the_energy(cepstra):
    kind, raw = FeatureKind(True, 10, True), cepstra[0]
    change = kind.features(kind.bands(raw) + 2, raw) - raw
    np.testing.assert_allclose(change, np.tile([2] + 12 * [0], (len(raw), 1)), atol=1e-3)
