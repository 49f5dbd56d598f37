"""What the commands on tables share: their models, and features and posteriors from tables, grouped by speaker."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_ev import tuning
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.source import to_bytes
from kaldi_ev.files.text import parse_integers, read_spk2utt
from kaldi_ev.kaldi.model_file import KaldiModel
from kaldi_ev.kaldi.utterances import UtteranceReader, UtteranceTally
from kaldi_ev.methods.method_inputs import MethodInputs
from kaldi_ev.model.misfit import misfit, thinned
from kaldi_ev.options import AdaptOptions
from kaldi_ev.pipeline.system import adaptable_around
from kaldi_ev.stats.posteriors import Utterance
from kaldi_ev.tables.matrices import read_matrix
from kaldi_ev.tables.posterior_tables import READERS
from kaldi_ev.tables.specifiers import parse_rspecifier
from kaldi_ev.tables.table_reader import Table
from kaldi_ev.usage import parsing as opt
from kaldi_ev.util.arrays import Array
from kaldi_ev.util.progress import progress

log = logging.getLogger(__name__)
Speakers = Iterator[tuple[str, list[Utterance]]]


def silence_pdfs(model: KaldiModel, values: dict[str, Any]) -> Array:
    """The pdf-ids of the phones in --silence-phones, or none without it."""
    if (values["silence_phones"] is None) != (values["silence_weight"] is None):
        raise KaldiEvError("--silence-phones and --silence-weight work only together")
    phones = parse_integers(values["silence_phones"] or "", "--silence-phones")
    for phone in set(phones) - model.transitions.topology_of.keys():
        raise KaldiEvError(f"--silence-phones: {model.name} has no phone {phone}")
    return model.transitions.pdfs_of(phones)


def load_method_inputs(model: KaldiModel, values: dict[str, Any]) -> MethodInputs:
    """The inputs of the methods, for `model` and a command's options `values`. This reads the files that they name."""
    space = Path(values["space"]) if values["space"] else None
    models = adaptable_around(model, space, values["alignment_model"], silence_pdfs(model, values))
    return MethodInputs(models, opt.pick(AdaptOptions, values))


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
    """Yield each speaker with their utterances, from the rspecifiers `feats` and `posteriors`, grouped by --spk2utt."""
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
