"""Which eigenspace a recipe script is to use, given the up to three models that Kaldi's scripts take."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from pathlib import Path

from kaldi_ev.adapt.em_loop import Adaptation
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.paths import present
from kaldi_ev.kaldi.features import FeaturePipeline
from kaldi_ev.kaldi.graph import check_graph
from kaldi_ev.kaldi.model_dir import are_paired, load_models
from kaldi_ev.kaldi.model_file import KaldiModel, load_model
from kaldi_ev.methods.chain import Chain
from kaldi_ev.methods.method_inputs import AdaptableModels, MethodInputs
from kaldi_ev.options import AdaptOptions
from kaldi_ev.store.ev_file import EvFile

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ModelChoice:
    """`space`, if there is one, belongs to `adapt_model`. `final` says how the final model comes in: it is the "same"
    model; it takes the adapted means, which are "carried" over; or it only takes the transforms, to "rescore"."""

    space: Path | None
    adapt_model: Path
    final: str
    uses_space: bool  # whether the method needs one


def fitting_space(folder: Path, si_model: KaldiModel | None, sat_model: KaldiModel, lenient: bool) -> Path | None:
    """The final.ev of `folder`, if it has one that is of these models."""
    if not present(folder / "final.ev"):
        return None
    file = EvFile(folder)
    if file.fits(si_model.gmm if si_model else None, sat_model.gmm):
        return file.path
    if not lenient:
        raise file.stranger(sat_model.name)
    log.warning("%s was built for another model than %s, and is not used", file.path, sat_model.name)
    return None


def choose_models(
    folder: Path,
    method: str,
    lenient: bool,
    graph: Path | None = None,
    alignment_model: Path | None = None,
    adapt_model: Path | None = None,
    final_model: Path | None = None,
) -> ModelChoice:
    """The space is looked for beside the adapt model, in `folder`, and beside the alignment model.

    `lenient` passes over one that a retrained model has left behind.
    """
    chain, (ali, own) = Chain.parse(method), load_models(folder)
    FeaturePipeline.load(folder)
    adapt = load_model(adapt_model) if adapt_model else own
    space = fitting_space(adapt_model.parent, None, adapt, True) if adapt_model else None
    if not space and (space := fitting_space(folder, ali, own, lenient)):
        if not own.gmm.matches(adapt.gmm.fingerprint):
            log.warning("--adapt-model is ignored: it has no final.ev beside it, and %s has", own.name)
        adapt = own
    if not space and alignment_model and not adapt_model and present(alignment_model.parent / "final.mdl"):
        parent = load_model(alignment_model.parent / "final.mdl")
        if alignment_model.parent != folder and are_paired(parent, own):
            space = fitting_space(alignment_model.parent, load_model(alignment_model), parent, True)
            adapt = parent if space else adapt
    if space:
        file = EvFile(space)
        ali, _ = file.models(adapt)
        eigenspace = file.bind(ali.gmm, adapt.gmm, adapt.name)
        Adaptation(
            MethodInputs(AdaptableModels(ali.gmm, adapt.gmm, eigenspace, eigenspace.silence_pdfs), AdaptOptions(method))
        )
    elif graph and chain.uses_space and not chain.schedule.method_without_space:
        raise KaldiEvError(f"--method {method} needs {folder / 'final.ev'}; steps_ev/train_ev.sh makes one")
    if graph:
        check_graph(graph, adapt)
    final = load_model(final_model) if final_model else own
    use = "carried" if chain.transforms and are_paired(adapt, final) else "rescore"
    return ModelChoice(
        space, Path(adapt.name), "same" if final.gmm.matches(adapt.gmm.fingerprint) else use, chain.uses_space
    )
