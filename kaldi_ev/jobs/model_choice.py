"""Which model and eigenspace a step is to use, given the up to three models that Kaldi's scripts take."""

import logging
from dataclasses import dataclass
from pathlib import Path

from kaldi_ev.adapt.em_loop import Adaptation
from kaldi_ev.files.paths import present
from kaldi_ev.kaldi.model_dir import are_paired, load_models
from kaldi_ev.kaldi.model_file import KaldiModel, load_model
from kaldi_ev.methods.method_inputs import AdaptableModels, MethodInputs
from kaldi_ev.options import AdaptOptions
from kaldi_ev.store.ev_file import EvFile

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ModelChoice:
    """The `model` to adapt, its partner `si_model` for untransformed features, and their final.ev `space`, if any."""

    model: KaldiModel
    si_model: KaldiModel
    space: Path | None


def fitting_space(folder: Path, si_model: KaldiModel | None, sat_model: KaldiModel, lenient: bool) -> Path | None:
    """The path of `folder`/final.ev, or None if there is none. One of other models is an error, unless `lenient`."""
    if not present(folder / "final.ev"):
        return None
    file = EvFile(folder)
    if file.fits(si_model.gmm if si_model else None, sat_model.gmm):
        return file.path
    if not lenient:
        raise file.wrong_model_error(sat_model.name)
    log.warning("%s was built for another model than %s, and is not used", file.path, sat_model.name)
    return None


def choose_models(
    folder: Path, method: str, lenient: bool, alignment_model: Path | None = None, adapt_model: Path | None = None
) -> ModelChoice:
    """Choose the model to adapt and its space, and check that they fit the method.

    The space is looked for beside the adapt model, in the system's `folder`, and beside the alignment model.
    """
    si_model, own = load_models(folder)
    if adapt_model == folder / "final.mdl":
        adapt_model = None
    adapt = load_model(adapt_model) if adapt_model else own
    space = fitting_space(adapt_model.parent, None, adapt, True) if adapt_model else None
    if not space and (space := fitting_space(folder, si_model, own, lenient)):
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
        si_model = si_model if file.fits(si_model.gmm) else file.models(adapt)[0]
        models = AdaptableModels.of(file.bind(si_model.gmm, adapt.gmm, adapt.name))
        Adaptation(MethodInputs(models, AdaptOptions(method)))  # raises if the method does not fit the space
    return ModelChoice(adapt, si_model, space)
