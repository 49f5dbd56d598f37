"""`kaldi-ev info`: describe a file or a directory, one fact a line."""

from collections.abc import Iterator
from pathlib import Path

import click

from kaldi_ev import __version__
from kaldi_ev.audio.extractor import shown_options
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.paths import head_of, present
from kaldi_ev.kaldi import mfa
from kaldi_ev.kaldi.data_dir import DataDir
from kaldi_ev.kaldi.features import FeaturePipeline
from kaldi_ev.kaldi.model_dir import load_models
from kaldi_ev.kaldi.model_file import KaldiModel, load_model
from kaldi_ev.native import loops
from kaldi_ev.store import tensors
from kaldi_ev.store.descriptions import Fact, describe_output
from kaldi_ev.store.environment_arrays import count_environments
from kaldi_ev.store.ev_file import EvFile
from kaldi_ev.usage import parsing as opt


def _model_facts(model: KaldiModel) -> Iterator[Fact]:
    yield "phones", max(model.transitions.topology_of)
    yield "pdfs", model.gmm.num_pdfs
    yield "transition-ids", model.transitions.num_ids
    yield "transition-states", len(model.transitions.tuples)
    yield "dimension", model.gmm.dim
    yield "gaussians", model.gmm.num_gaussians


def _eigenspace_facts(file: EvFile) -> Iterator[Fact]:
    with tensors.damage_reported(file.path):
        eigenvalues = file.eigenvalues
        yield "format-version", file.header["version"]
        yield "reference-speakers", len(file.header["speakers"])
        yield "eigenvoices", eigenvalues.shape[1]
        yield "environment-eigenvoices", count_environments(file.arrays)
        yield "segment-count", eigenvalues.shape[0]
        yield "eigenvalues", " ".join(f"{value:.4g}" for value in eigenvalues.sum(axis=0))
        yield "discount", file.header["discount"]
        if prior := file.header.get("transform_prior"):
            variances = file.arrays["transform_prior.variances"]
            yield "transform-prior-count", prior["count"]
            yield "transform-prior-directions", len(variances)
            yield "transform-prior-variances", " ".join(f"{value:.3g}" for value in variances[:10])
            yield "transform-prior-other-variance", f"{prior['other_variance']:.3g}"
        else:
            yield "transform-prior-count", "not learnt"
        for config, options in file.features.items():
            yield config, shown_options(options)
        yield "finds-speakers", str(file.has_plda).lower()
        if beta := file.header[tensors.SI].get("beta"):
            yield "beta", f"{beta:.4g}"
        yield "bytes", file.path.stat().st_size
        for name, value in file.header["options"].items():
            if value not in (None, ""):
                yield name.replace("_", "-"), value


def _folder_facts(path: Path) -> Iterator[Fact]:
    """The facts about a data directory, or about a model directory with its final.ev if it has one."""
    if present(path / "feats.scp") and not present(path / "final.mdl"):
        data = DataDir.load(path)
        yield "utterances", len(data.utt2spk)
        yield "speakers", len(data.speakers())
    elif present(path / "final.mdl"):
        si_model, sat_model = load_models(path)
        yield from _model_facts(sat_model)
        yield "features", "deltas" if FeaturePipeline.load(path).lda is None else "splicing and final.mat"
        yield "speaker-adaptively-trained", str(si_model is not sat_model).lower()
        if present(path / "final.ev"):
            file = EvFile(path, check_all=True)
            file.bind(si_model.gmm, sat_model.gmm, sat_model.name)
            yield from _eigenspace_facts(file)
    else:
        raise KaldiEvError(f"{path} has neither final.mdl nor feats.scp")


def _facts(name: str | None) -> list[Fact]:
    """The facts about the file or directory `name`, or without it about this installation."""
    if name is None:
        return [("version", __version__), ("inner-loops", "compiled" if loops.library else f"NumPy: {loops.why_not}")]
    path = Path(name)
    if path.is_dir():
        return list(_folder_facts(path))
    if not path.is_file():  # perhaps a pipe, or a place in an archive
        return list(_model_facts(load_model(path if path.exists() else name)))
    if path.suffix == ".ev" or head_of(path)[8:10] == b'{"':
        return list(_eigenspace_facts(EvFile(path, check_all=True)))
    if mfa.is_zip(path):
        with mfa.unpacked(path) as folder:
            return list(_folder_facts(folder))
    return describe_output(path) or list(_model_facts(load_model(path)))


@opt.kaldi_command(click.argument("name", required=False))
def command(name: str | None) -> None:
    """Describe NAME, or without it this installation.

    NAME may be a Kaldi model, a model directory, a data directory, or a file that we wrote. Our files include final.ev,
    a speaker's profile, and the archives of `adapt` and `acc-stats`. The checksums of a final.ev are verified.
    """
    for key, value in _facts(name):
        click.echo(f"{key} {value}")
