"""What the papers define and the logs report, as a user of the commands meets it. Mostly on one AN4 speaker."""

import re

import numpy as np
import pytest

from kaldi_ev import Adapter, IncrementalSpeaker
from kaldi_ev.store.ev_file import EvFile
from kaldi_ev.tables.matrices import read_matrix, read_vector
from kaldi_ev.tables.table_reader import read_all

EV = "exp/tri1_ev"


@pytest.fixture
def adapt(cli, an4, golden, tmp_path):
    """Gives the table that was written, and the log."""

    def run(*options, space=EV, output="weights", post="ali", per_utt=False):
        out, speakers = f"ark:{tmp_path}/out", [] if per_utt else [f"--spk2utt=ark:{golden}/spk2utt"]
        tables = f"ark:{golden}/feats.delta.ark", f"ark:{golden}/{post}.ark", out
        options = f"--space={space}/final.ev", f"--output={output}", f"--input={post}", *speakers, *options
        log = cli.ok("adapt", *options, f"{EV}/final.mdl", *tables).err
        return np.concatenate(list(read_all(out, read_vector if output == "weights" else read_matrix).values())), log

    return run


@pytest.fixture
def fit(cli, an4, tmp_path):
    """A space from statistics that are accumulated once, on SI features alone so that it is one fit."""
    if not (an4 / "published.stats").exists():
        cli.ok("feats", "exp/tri1", "data/train", f"ark:{tmp_path}/feats")
        tables = f"ark:{tmp_path}/feats", "ark:cat exp/tri1_ali/ali.*.gz | gunzip |"
        options = "--spk2utt=ark:data/train/spk2utt", "--input=ali"
        cli.ok("acc-stats", *options, f"{EV}/final.mdl", *tables, "ark:published.stats")

    def run(*options):
        folder = tmp_path / "".join(options)
        log = cli.ok("est-space", *options, "data/lang", "exp/tri1_ali", folder, "ark:published.stats").err
        return folder, EvFile(folder).arrays, log

    return run


def test_kernel_weights_stay_among_those_of_all_the_references(adapt, fit):
    folder, arrays, _ = fit("--space=kernel", "--num-eigenvoices=8")
    weights, _ = adapt("--method=ev", "--prior=false", space=folder)
    assert (np.abs(weights) <= np.abs(arrays["plain.coordinates"][:, 0]).max(axis=0) + 1e-6).all()
    assert arrays["plain.references"].shape[1] == 74


def test_robust_ev_keeps_a_share_of_the_unadapted_model(adapt):
    shares = adapt("--method=robust-ev", "--prior=false", per_utt=True)[0].reshape(13, 51)[:, -1]
    assert np.median(shares) > 0.1 and shares.std() > 0.01 and 0 <= shares.min() <= shares.max() <= 1
    assert adapt("--method=robust-ev", per_utt=True)[0].reshape(13, 51)[:, -1].min() > 0.005


def test_incremental_auto_learns_from_a_transcript_also_when_resumed(an4, golden, tmp_path):
    """With MAP, one pass comes within 0.2 a frame of the batch estimate; without, within 0.6."""
    adapter, feats = Adapter.load(EV), read_all(f"ark:{golden}/feats.delta.ark", read_matrix)
    pdfs = {key: np.int32(rest) for key, *rest in map(str.split, (golden / "ali.pdf.txt").read_text().splitlines())}
    feats, pdfs = (np.concatenate([table[key] for key in pdfs]) for table in (feats, pdfs))
    speaker = IncrementalSpeaker(adapter)
    speaker.add(feats, pdfs)
    speaker.save(tmp_path / "state")
    batch, *online = (
        voice.log_likelihoods(feats)[np.arange(len(pdfs)), pdfs].mean() + voice.log_jacobian
        for voice in (
            adapter.adapt(feats, pdfs),
            speaker.voice,
            IncrementalSpeaker(adapter, state=tmp_path / "state").voice,
        )
    )
    assert online[0] == pytest.approx(online[1], abs=1e-3) and online[0] > batch - 0.35


def test_rsw_builds_on_the_step_before_and_can_be_unconstrained(adapt):
    chained, _ = adapt("--method=map+rsw")
    assert len(chained) == 75 and chained[-1] > 0.5
    assert adapt("--method=rsw")[0].min() >= 0 > adapt("--method=rsw", "--rsw-weights=free")[0].min()


def test_the_origin_can_have_a_weight(adapt):
    weights, _ = adapt("--method=ev", "--origin-weight=true")
    assert len(weights) == 51 and 1e-4 < abs(weights[-1] - 1) < 0.2


def test_the_ml_fit_ends_at_a_peak_of_the_held_out_likelihood(fit):
    _, _, log = fit("--fit=ml", "--num-eigenvoices=8")
    chosen = float(re.search(r"chose shrinkage ([\d.]+)", log)[1])
    assert chosen < 10_000
    tried = {
        float(at): float(gain)
        for gain, at in re.findall(r"gain (\S+) per frame, with shrinkage (\S+) in iteration 1", log)
    }
    assert min(tried) < chosen < max(tried) and tried[chosen] > max(tried.values()) - 0.002 > 0


def test_references_can_be_iterated(cli, here):
    log = cli.ok("train", "--reference-iters=20", "data/train", "data/lang", "exp/mono_ali", "exp/more").err
    gains = [float(gain) for gain in re.findall(r"references' iteration \d+: log-likelihood gain (\S+)", log)]
    assert 1 < len(gains) < 19 and gains[0] > 5 * gains[-1] > 0
    assert not np.allclose(*(EvFile(here / "exp" / name).arrays["plain.centre"] for name in ("ev", "more")), atol=1e-3)


def test_what_the_posteriors_are_taken_for_is_said_once(adapt):
    for post, advice in (("ali", "--first-pass=true"), ("post", "--first-pass=false")):
        assert adapt("--method=ev", post=post, per_utt=True)[1].count(advice) == 1
    assert "--first-pass" not in adapt("--method=ev", "--first-pass=true")[1]


def test_each_iterations_gain_is_logged(adapt):
    log = adapt("--method=ev", "--num-iters=3")[1]
    gains = [float(gain) for gain in re.findall(r"iteration \d: log-likelihood gain (\S+)", log)]
    assert len(gains) == 3 and gains == sorted(gains, reverse=True) and gains[0] > 0.5 and "WARNING" not in log


def test_a_transform_beside_a_named_method_costs_no_second_adaptation(adapt, tmp_path, monkeypatch):
    solved, solve = [], np.linalg.solve
    monkeypatch.setattr(np.linalg, "solve", lambda a, b: solved.append(a.shape[-1]) or solve(a, b))
    adapt("--method=ev", f"--write-trans=ark:{tmp_path}/trans", output="likes")
    assert solved.count(50) == 2  # one system of the eigenvoices for each iteration
    assert 0.01 < np.abs(read_all(f"ark:{tmp_path}/trans", read_matrix)["fcaw"] - np.eye(39, 40)).max() < 10
