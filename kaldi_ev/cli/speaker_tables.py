"""What the commands on tables share: their models, and features and posteriors from tables, grouped by speaker."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_ev import tuning
from kaldi_ev.cli import parsing as opt
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.source import to_bytes
from kaldi_ev.files.text import parse_integers, read_spk2utt
from kaldi_ev.kaldi.model_dir import check_paired
from kaldi_ev.kaldi.model_file import KaldiModel, load_model
from kaldi_ev.kaldi.utterances import UtteranceReader, UtteranceTally
from kaldi_ev.methods.method_inputs import AdaptableModels, MethodInputs
from kaldi_ev.model.misfit import misfit, thinned
from kaldi_ev.options import AdaptOptions
from kaldi_ev.stats.posteriors import Utterance
from kaldi_ev.store.ev_file import EvFile
from kaldi_ev.tables.matrices import read_matrix
from kaldi_ev.tables.posterior_tables import READERS
from kaldi_ev.tables.specifiers import parse_rspecifier
from kaldi_ev.tables.table_reader import Table
from kaldi_ev.util.arrays import Array
from kaldi_ev.util.progress import progress

log = logging.getLogger(__name__)
Speakers = Iterator[tuple[str, list[Utterance]]]


def silence_pdfs(model: KaldiModel, values: dict[str, Any]) -> Array:
    """The pdf-ids of the phones in --silence-phones, or none without it. `values` are the command's options.

    Giving only one of it and --silence-weight is an error, and so is a phone that the model lacks.
    """
    if (values["silence_phones"] is None) != (values["silence_weight"] is None):
        raise KaldiEvError("--silence-phones and --silence-weight work only together")
    phones = parse_integers(values["silence_phones"] or "", "--silence-phones")
    for phone in set(phones) - model.transitions.topology_of.keys():
        raise KaldiEvError(f"--silence-phones: {model.name} has no phone {phone}")
    return model.transitions.pdfs_of(phones)


def load_method_inputs(model: KaldiModel, values: dict[str, Any]) -> MethodInputs:
    """The inputs of the methods, for `model` and a command's options `values`. This reads the files that they name.

    With --space, `model` may be either side of a SAT system, and the other is found as `EvFile.models` finds it.
    Otherwise `model` is the sat model, and the si model is --alignment-model, or else `model` too.
    """
    options, silence = opt.pick(AdaptOptions, values), silence_pdfs(model, values)
    si_model, sat_model, eigenspace = model, model, None
    alignment_model = load_model(values["alignment_model"]) if values["alignment_model"] else None
    if values["space"]:
        file = EvFile(Path(values["space"]))
        si_model, sat_model = file.models(model, alignment_model)
        eigenspace = file.bind(si_model.gmm, sat_model.gmm, model.name)
    elif alignment_model:
        si_model = alignment_model
        check_paired(si_model, sat_model)
    models = AdaptableModels(si_model.gmm, sat_model.gmm, eigenspace, silence, model.transitions.phone_and_state_of_pdf)
    return MethodInputs(models, options)


def log_transforms_gain(gain: float, frames: float) -> None:
    """Log the transforms' total `gain`, divided by `frames`, in the words of gmm-est-fmllr.

    steps/info/gmm_dir_info.pl looks for that line.
    """
    log.info("Overall fMLLR auxf impr per frame is %.6g over %.0f frames.", gain / max(frames, 1), frames)


def _warning_of_misfit(speakers: Speakers, model: KaldiModel, name: str) -> Speakers:
    """Pass the `speakers` on, and warn if their first utterances, from the table `name`, do not fit the model."""
    sample: list[Array] = []
    for speaker, utterances in speakers:
        sample += [thinned(each.feats) for each in utterances[: tuning.CHECKED_UTTERANCES - len(sample)]]
        yield speaker, utterances
    if sample and (fault := misfit(model.gmm, np.concatenate(sample))):
        log.warning("the features of %s do not fit %s: %s", name, model.name, fault)


def read_speakers(
    model: KaldiModel, feats: str, posteriors: str | None, values: dict[str, Any], tally: UtteranceTally
) -> Speakers:
    """Yield each speaker with their utterances, from the rspecifiers `feats` and `posteriors`, grouped by --spk2utt.

    `values` are the command's options. Transition-ids are mapped to pdf-ids. Without --spk2utt each utterance is a
    speaker. An utterance whose features are missing, empty or not finite is left out, and one with unusable posteriors
    comes without any. `tally` counts both, and fails at the end if they are too many. A fault that would spoil every
    utterance, such as the wrong dimension, raises KaldiEvError at once.
    """
    names = [parse_rspecifier(spec).name for spec in (feats, posteriors, values["spk2utt"]) if spec and ":" in spec]
    if names.count("-") + (model.name == "standard input") > 1:
        raise KaldiEvError("only one input can come from standard input")
    spk2utt = None
    if spec := values["spk2utt"]:
        spk2utt = read_spk2utt(parse_rspecifier(spec).name if spec.startswith(("ark:", "ark,")) else spec)
        if not spk2utt:
            raise KaldiEvError(f"--spk2utt={spec} is empty")
    with Table(feats, read_matrix) as features, Table(posteriors or [], READERS[values["input"]]) as given:
        speech = UtteranceReader(model, features, given if posteriors else None, tally)
        speakers = _warning_of_misfit(speech.speakers(spk2utt), model, features.name)
        yield from progress(speakers, len(spk2utt) if spk2utt else None, "speakers")
        unused = features.untaken()
        tally.count_unused(unused, f"that are in {features.name} and not in --spk2utt")
        featureless = sorted({*given.untaken()} - {*unused}, key=to_bytes)
        tally.count_unused(featureless, f"that are in {given.name} and have no features")
    tally.check(features.name)
