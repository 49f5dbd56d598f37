"""What `adapt` and `acc-stats` share: features and posteriors from tables, grouped by speaker."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from typing import Any

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.io.matrices import read_matrix
from kaldi_ev.io.model_file import Model
from kaldi_ev.io.posterior_tables import READERS
from kaldi_ev.io.source import to_bytes
from kaldi_ev.io.specifiers import parse_rspecifier
from kaldi_ev.io.tables import Table
from kaldi_ev.io.text import parse_integers, read_spk2utt
from kaldi_ev.io.utterances import Tally, UtteranceReader
from kaldi_ev.stats.posteriors import Utterance
from kaldi_ev.util.arrays import Array
from kaldi_ev.util.progress import progress

log = logging.getLogger(__name__)


def silence_pdfs(model: Model, values: dict[str, Any]) -> Array:
    """The pdfs to weight. One of the two options without the other is an error and not a quiet nothing."""
    if (values["silence_phones"] is None) != (values["silence_weight"] is None):
        raise KaldiEvError("--silence-phones and --silence-weight work only together")
    phones = parse_integers(values["silence_phones"] or "", "--silence-phones")
    for phone in set(phones) - model.transitions.topology_of.keys():
        raise KaldiEvError(f"--silence-phones: {model.name} has no phone {phone}")
    return model.transitions.pdfs_of(phones)


def read_speakers(
    model: Model, feats: str, posteriors: str | None, values: dict[str, Any], tally: Tally
) -> Iterator[tuple[str, list[Utterance]]]:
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
        yield from progress(speech.speakers(spk2utt), len(spk2utt) if spk2utt else None, "speakers")
        unused = features.untaken()
        tally.leave(unused, f"that are in {features.name} and not in --spk2utt")
        tally.leave(
            sorted({*given.untaken()} - {*unused}, key=to_bytes), f"that are in {given.name} and have no features"
        )
    tally.check(features.name)
