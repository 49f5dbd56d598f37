"""Reading a model directory for adaptation, with its final.ev or without."""

import logging
from collections.abc import Sequence
from pathlib import Path

from kaldi_ev.files.paths import present, require
from kaldi_ev.kaldi.features import FeaturePipeline
from kaldi_ev.kaldi.lang_dir import silence_phones
from kaldi_ev.kaldi.model_dir import check_paired, load_models
from kaldi_ev.kaldi.model_file import KaldiModel, load_model
from kaldi_ev.methods.chain import Chain
from kaldi_ev.methods.method_inputs import AdaptableModels, MethodInputs
from kaldi_ev.options import AdaptOptions
from kaldi_ev.store.ev_file import EvFile
from kaldi_ev.util.arrays import Array

log = logging.getLogger(__name__)


def load_adaptable(ev_dir: Path, graph_dir: Path | None = None) -> tuple[KaldiModel, AdaptableModels]:
    """The speaker-independent model of a model directory, and all in it that the methods need."""
    si_model, sat_model = load_models(ev_dir)
    transitions, eigenspace = si_model.transitions, None
    if present(ev_dir / "final.ev"):
        eigenspace = EvFile(ev_dir).bind(si_model.gmm, sat_model.gmm, sat_model.name)
        silence = eigenspace.silence_pdfs
    else:
        silence = transitions.pdfs_of(silence_phones(graph_dir) if graph_dir else transitions.silence_phones)
    models = AdaptableModels(si_model.gmm, sat_model.gmm, eigenspace, silence, transitions.phone_and_state_of_pdf)
    return si_model, models


def adaptable_around(
    model: KaldiModel, space: Path | None, alignment_model: Path | str | None, silence_pdfs: Array
) -> AdaptableModels:
    """All that the methods need, from files that the caller names one by one.

    With a `space`, `model` may be either side of a SAT system. Without, the si model is `alignment_model` or `model`.
    """
    given_si = load_model(alignment_model) if alignment_model else None
    si_model, sat_model, eigenspace = given_si or model, model, None
    if space:
        file = EvFile(space)
        si_model, sat_model = file.models(model, given_si)
        eigenspace = file.bind(si_model.gmm, sat_model.gmm, model.name)
    check_paired(si_model, sat_model)
    groups = model.transitions.phone_and_state_of_pdf
    return AdaptableModels(si_model.gmm, sat_model.gmm, eigenspace, silence_pdfs, groups)


def load_ev_dir(
    ev_dir: Path, methods: Sequence[str], options: AdaptOptions, graph_dir: Path | None
) -> tuple[KaldiModel, MethodInputs]:
    """As `load_adaptable`, for these `methods`. A missing final.ev is an error if one of them cannot do without."""
    chains = [Chain.parse(method) for method in methods]
    si_model, models = load_adaptable(ev_dir, graph_dir)
    FeaturePipeline.load(ev_dir)  # only to refuse bad feature options now
    if any(chain.needs_space for chain in chains):
        require(ev_dir, "final.ev", "a directory made by kaldi-ev train")
    if not models.eigenspace and any(chain.uses_space for chain in chains):
        log.info("%s has no final.ev, so auto adapts without eigenvoices; kaldi-ev train makes one", ev_dir)
    return si_model, MethodInputs(models, options)
