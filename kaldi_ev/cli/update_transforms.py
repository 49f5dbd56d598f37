"""A private command: our counterpart of gmm-est-fmllr within the iterations of SAT training."""

import logging
from typing import Any

import click

from kaldi_ev.adapt.em_loop import Adaptation
from kaldi_ev.adapt.posterior_source import PosteriorSource
from kaldi_ev.adapt.sat_update import further_transform
from kaldi_ev.cli import parsing as opt
from kaldi_ev.cli.speaker_tables import load_method_inputs, log_transforms_gain, read_speakers
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.kaldi.model_file import load_model
from kaldi_ev.kaldi.utterances import UtteranceTally
from kaldi_ev.methods.chain import Chain
from kaldi_ev.methods.method import VoiceForm
from kaldi_ev.options import AdaptOptions, JobOptions, TableOptions
from kaldi_ev.tables.matrices import read_matrix
from kaldi_ev.tables.table_reader import read_all
from kaldi_ev.tables.table_writer import TableWriter
from kaldi_ev.util.threads import ordered_map

log = logging.getLogger(__name__)


@click.command()
@click.option("--earlier", required=True, help="Rspecifier of the speakers' transforms so far.")
@click.option("--space")
@click.option("--alignment-model")
@opt.options(AdaptOptions, without="silence_weight")
@opt.options(TableOptions)
@opt.options(JobOptions)
@opt.arguments("model_in", "feats", "alignments", "wspecifier", kind=str)
def update_transforms(model_in: str, feats: str, alignments: str, wspecifier: str, earlier: str, **values: Any) -> None:
    """Write each speaker's further fMLLR transform, which compose-transforms is to put after the --earlier one.

    It is estimated for MODEL_IN by --method. FEATS, the rspecifier of the untransformed features, and ALIGNMENTS are
    read as by `kaldi-ev adapt`. A speaker gets the identity if they have no speech, or if their --earlier transform is
    missing or singular.
    """
    model, tally = load_model(model_in), UtteranceTally(values["max_skipped"])
    transforms = read_all(earlier, read_matrix)
    inputs = load_method_inputs(model, values).with_options(method=Chain.parse(values["method"]).transform_method)
    adaptation = Adaptation(inputs, PosteriorSource.TRANSCRIPT, VoiceForm.TRANSFORM)
    total_gain = total_frames = 0.0
    with Outputs() as outputs:
        writer = TableWriter(wspecifier, outputs)
        for speaker, (transform, gain, frames) in ordered_map(
            lambda item: (item[0], further_transform(adaptation, item[1], transforms.get(item[0]))),
            read_speakers(model, feats, alignments, values, tally),
            values["num_threads"],
        ):
            writer.write_floats(speaker, transform)
            total_gain, total_frames = total_gain + gain, total_frames + frames
    log.info("%s", tally)
    log_transforms_gain(total_gain, total_frames)
