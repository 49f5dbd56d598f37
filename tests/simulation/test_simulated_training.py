"""Training on AN4 simulates speakers, and that pays on speech from elsewhere."""

from pathlib import Path

import numpy as np
import pytest
from helpers import errors_in, shell, subset

from kaldi_ev.files.outputs import Outputs
from kaldi_ev.jobs.space_jobs import Aligned, _feature_files
from kaldi_ev.jobs.speech import Speech
from kaldi_ev.kaldi.data_dir import DataDir
from kaldi_ev.kaldi.features import cmvn_stats
from kaldi_ev.simulation.spectra import FeatureKind
from kaldi_ev.store.ev_file import EvFile
from kaldi_ev.tables.matrices import encode_matrix, read_matrix
from kaldi_ev.tables.table_reader import read_all
from kaldi_ev.tables.table_writer import TableWriter

SYSTEM = "data/lang", "exp/tri3_ali"


def changed(source, target, change):
    """A copy of a data directory whose raw features have been through `change`."""
    subset(source, target, lambda *_: True)
    feats = {key: change(raw) for key, raw in read_all(f"scp:{source}/feats.scp", read_matrix).items()}
    with Outputs() as outputs:
        raws, means = (TableWriter(f"ark,scp:{target}/{n}.ark,{target}/{n}.scp", outputs) for n in ("feats", "cmvn"))
        for speaker, keys in DataDir.load(Path(source)).speakers().items():
            means.write(speaker, [encode_matrix(sum(cmvn_stats(feats[key]) for key in keys))])
            for key in keys:
                raws.write_floats(key, feats[key])
    return target


def in_white_noise(raw):
    kind = FeatureKind(True, 13, False)
    energies = np.exp(kind.bands(raw).astype(float))
    noise = np.random.default_rng(len(raw)).gamma(6, energies.mean() / 6 / 30, energies.shape)
    return kind.features(np.log(energies + noise), raw)


@pytest.fixture
def plain(an4, cli):
    if not Path("exp/unsimulated/final.ev").exists():
        cli.ok("train", "--simulate=false", "data/train", *SYSTEM, "exp/unsimulated")
    return Path("exp/unsimulated")


def test_simulating_adds_environments_changes_no_eigenvoice_and_takes_no_room(plain, cli):
    simulated, unsimulated = EvFile(Path("exp/tri3_ev")), EvFile(plain)
    assert "environment-eigenvoices 24\n" in cli.ok("info", "exp/tri3_ev").out
    assert "environment-eigenvoices 0\n" in cli.ok("info", plain).out
    for name in ("plain.codes", "residual.codes", "plda.within"):
        np.testing.assert_array_equal(simulated.arrays[name], unsimulated.arrays[name])
    assert simulated.path.stat().st_size <= unsimulated.path.stat().st_size


def test_speech_in_noise_gets_fewer_errors(plain, cli, tmp_path):
    data = changed("data/test", tmp_path / "noisy", in_white_noise)

    def errors(system):
        result = cli.ok("decode", "--per-utt=true", "--one-pass=true", system, "exp/tri3/graph", data, tmp_path / "out")
        return errors_in(result.out + result.err)

    assert errors("exp/tri3_ev") < 0.85 * errors(plain)


def test_jobs_give_the_bytes_of_one_process(recipe, tmp_path):
    shell(f"steps_ev/train_ev.sh --nj 3 data/train {' '.join(SYSTEM)} {tmp_path}/ev")
    assert (tmp_path / "ev/final.ev").read_bytes() == Path("exp/tri3_ev/final.ev").read_bytes()


def test_features_that_the_directory_does_not_describe_are_not_simulated(an4, cli, tmp_path):
    data = subset("data/train", tmp_path / "few", lambda _, speaker: speaker < "fk")
    doubled = changed(data, tmp_path / "other", lambda raw: 1.2 * raw)
    cli.ok("feats", "exp/tri3_ali", doubled, f"ark:{tmp_path}/feats.ark")
    cli.ok("acc-train", f"--feats=ark:{tmp_path}/feats.ark", data, *SYSTEM, f"ark:{tmp_path}/stats")
    result = cli.ok("est-space", *SYSTEM, tmp_path / "ev", f"ark:{tmp_path}/stats")
    assert result.err.count("no speakers are simulated: the model's directory does not say") == 1
    assert "environment-eigenvoices 0\n" in cli.ok("info", tmp_path / "ev").out


def test_features_of_no_known_kind_get_one_line(here, cli):
    result = cli.ok("train", "data/train", "data/lang", "exp/mono_ali", "exp/again")
    assert result.err.count("no speakers are simulated: the raw features look like neither") == 1


def test_replaced_sat_training_simulates(replaced, cli):
    shell("steps/align_si.sh --nj 2 data/few data/lang exp/tri2 exp/ali")
    shell("steps/train_sat.sh --num-iters 3 --fmllr-iters 2 150 400 data/few data/lang exp/ali exp/sat")
    assert "environment-eigenvoices 24\n" in cli.ok("info", "exp/sat/final.ev").out


@pytest.mark.parametrize(("cmvn_opts", "is_used"), [("--norm-vars=true", True), ("--cmn-window=300", False)])
def test_given_features_need_no_options_that_we_cannot_follow(tmp_path, cmvn_opts, is_used):
    (tmp_path / "cmvn_opts").write_text(cmvn_opts)
    model = tmp_path / "final.mdl"
    speech = Aligned(Speech(tmp_path, 1, tmp_path, "ark:feats.JOB.ark"), tmp_path, model, model, "ali.JOB.gz")
    assert ("cmvn_opts" in _feature_files(speech)) == is_used
