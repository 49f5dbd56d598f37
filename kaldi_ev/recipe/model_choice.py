"""Which eigenspace a recipe script is to use, given the up to three models that Kaldi's scripts take."""

import logging
from dataclasses import dataclass
from enum import Enum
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
from kaldi_ev.model.gmm import Gmm
from kaldi_ev.options import AdaptOptions
from kaldi_ev.store.ev_file import EvFile

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class GivenModels:
    """The model directory that a script is to adapt, the decoding graph, and the models that the user named."""

    system: Path
    graph: Path | None = None
    alignment_model: Path | None = None
    adapt_model: Path | None = None
    final_model: Path | None = None


class FinalModelUse(Enum):
    """How the final model comes into a decode."""

    SAME = "same"  # it is the model that is adapted
    CARRIED = "carried"  # the adapted means are carried over to it
    RESCORE = "rescore"  # it takes only the transforms, and rescores the lattices


@dataclass(frozen=True)
class ModelChoice:
    """The model to adapt, its final.ev if any, how the final model is used, and whether the method uses a space.

    `si_model` takes the speaker-independent features.
    """

    space: Path | None
    adapt_model: Path
    final_use: FinalModelUse
    uses_space: bool
    si_model: Gmm


def si_model_path(folder: Path) -> Path:
    """The model in `folder` for speaker-independent features: final.alimdl, or else final.mdl."""
    return folder / ("final.alimdl" if (folder / "final.alimdl").is_file() else "final.mdl")


def fitting_space(folder: Path, si_model: KaldiModel | None, sat_model: KaldiModel, lenient: bool) -> Path | None:
    """The path of `folder`/final.ev if it was built for these models, or None if there is no such file.

    Without `si_model`, only the sat model is compared. A file of other models raises KaldiEvError, or with `lenient`
    gives a warning and None. A damaged file raises even then.
    """
    if not present(folder / "final.ev"):
        return None
    file = EvFile(folder)
    if file.fits(si_model.gmm if si_model else None, sat_model.gmm):
        return file.path
    if not lenient:
        raise file.wrong_model_error(sat_model.name)
    log.warning("%s was built for another model than %s, and is not used", file.path, sat_model.name)
    return None


def choose_models(given: GivenModels, method: str, lenient: bool) -> ModelChoice:
    """Choose the model to adapt and its space, and check that they fit the method and the graph.

    The space is looked for beside the adapt model, in the system's folder, and beside the alignment model, in that
    order. The last is tried only if no adapt model was named. The model to adapt is the one that the space was built
    for, even if the user named another, of which a warning tells. With no space, it is the adapt model or else the
    system's final.mdl. A missing space is an error only if there is a graph, and the method cannot do without.

    `lenient` passes over a final.ev that a retrained model has left in the system's folder, which is otherwise an
    error.
    """
    folder, alignment_model, adapt_model = given.system, given.alignment_model, given.adapt_model
    chain, (si_model, own) = Chain.parse(method), load_models(folder)
    FeaturePipeline.load(folder)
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
        si_model, _ = file.models(adapt)
        eigenspace = file.bind(si_model.gmm, adapt.gmm, adapt.name)
        models = AdaptableModels.of(eigenspace)
        Adaptation(MethodInputs(models, AdaptOptions(method)))  # raises if the method does not fit the space
    elif given.graph and chain.needs_space:
        raise KaldiEvError(f"--method {method} needs {folder / 'final.ev'}; steps_ev/train_ev.sh makes one")
    if given.graph:
        check_graph(given.graph, adapt)
    final = load_model(given.final_model) if given.final_model else own
    use = FinalModelUse.CARRIED if chain.transforms and are_paired(adapt, final) else FinalModelUse.RESCORE
    if final.gmm.matches(adapt.gmm.fingerprint):
        use = FinalModelUse.SAME
    return ModelChoice(space, Path(adapt.name), use, chain.uses_space, si_model.gmm)
