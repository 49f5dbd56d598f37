"""The commands of `kaldi-ev script` behind make_nnet_input.sh. They are private."""

import logging
from pathlib import Path
from typing import Any

import click

from kaldi_ev.adapt.em_loop import Adaptation
from kaldi_ev.adapt.posterior_source import PosteriorSource
from kaldi_ev.cli import parsing as opt
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.paths import present
from kaldi_ev.kaldi.data_dir import DataDir, open_features
from kaldi_ev.kaldi.mfa_features import check_features_for
from kaldi_ev.kaldi.model_file import KaldiModel
from kaldi_ev.kaldi.utterances import UtteranceReader, UtteranceTally
from kaldi_ev.methods.method import VoiceForm
from kaldi_ev.options import AdaptOptions, JobOptions
from kaldi_ev.pipeline.feature_check import check_features
from kaldi_ev.pipeline.finding import require_finder, suggest_finding
from kaldi_ev.pipeline.system import load_ev_dir
from kaldi_ev.recipe.nnet_input import JobWriter, NnetInputDir
from kaldi_ev.util.progress import progress
from kaldi_ev.util.threads import ordered_map

log = logging.getLogger(__name__)
_JOBS = click.IntRange(1)


def _load(ev_dir: Path) -> tuple[KaldiModel, Adaptation]:
    """The model of `ev_dir`, and the adaptation that gives a transform and weights from one pass."""
    if not present(ev_dir / "final.ev"):
        raise KaldiEvError(f"{ev_dir} has no final.ev; steps_ev/train_ev.sh makes one")
    options = AdaptOptions()
    si_model, inputs = load_ev_dir(ev_dir, [options.method], options, graph_dir=None)
    # The network gets only the speaker's weights, so they must go on describing the room and the microphone too.
    return si_model, Adaptation(inputs.without_environments(), PosteriorSource.UBM, VoiceForm.TRANSFORM)


@click.command()
@click.option("--nj", type=_JOBS, required=True)
@click.option("--find-speakers", type=bool)
@opt.arguments("data_dir", "ev_dir", "path")
def check_nnet_input(data_dir: Path, ev_dir: Path, path: Path, nj: int, find_speakers: bool | None) -> None:
    """Refuse bad inputs, and print the number of jobs, which is at most that of the speakers. Nothing is written."""
    data = DataDir.load(data_dir)
    NnetInputDir(path).check(data)
    si_model, _ = _load(ev_dir)
    check_features_for(ev_dir, data_dir)
    check_features(data, ev_dir, si_model.gmm)
    if find_speakers:
        require_finder(ev_dir / "final.ev")
    elif find_speakers is not None:
        suggest_finding(len(data.utt2spk), len(data.speakers()), "--find-speakers true")
    click.echo(min(nj, len(data.speakers())))


@click.command()
@click.option("--job", type=_JOBS, required=True)
@click.option("--per-utt", type=bool, default=False)
@click.option("--compress", type=bool, default=True)
@opt.options(JobOptions, "num_threads")
@opt.arguments("data_dir", "ev_dir", "work")
def write_nnet_input(data_dir: Path, ev_dir: Path, work: Path, job: int, **values: Any) -> None:
    """One job: adapt to the speakers of DATA_DIR, and write their input into WORK. Any number may be skipped."""
    (model, adaptation), data, tally = _load(ev_dir), DataDir.load(data_dir, 1.0), UtteranceTally(1.0)
    spk2utt = data.speakers(values["per_utt"])
    with Outputs() as outputs, open_features(data, ev_dir) as feats:
        writer = JobWriter(work, job, values["compress"], outputs)
        speakers = progress(UtteranceReader(model, feats, None, tally).speakers(spk2utt), len(spk2utt), "speakers")
        adapted = ordered_map(lambda each: (adaptation.adapt_speaker(*each), each[1]), speakers, values["num_threads"])
        for result, utterances in adapted:
            writer.write(result.voice, utterances)
    log.info("%s", tally)


@click.command()
@click.option("--nj", type=_JOBS, required=True)
@opt.arguments("data_dir", "ev_dir", "work", "path")
def publish_nnet_input(data_dir: Path, ev_dir: Path, work: Path, path: Path, nj: int) -> None:
    """Make PATH a whole data directory, from the lists of DATA_DIR and what --nj jobs left in WORK."""
    logging.getLogger("kaldi_ev.kaldi.data_dir").setLevel(logging.ERROR)  # the check has warned of the lists' faults
    NnetInputDir(path).publish(DataDir.load(data_dir), ev_dir / "final.ev", work, nj)
