"""Checks of what callers give the public classes. Whatever is wrong with it raises KaldiEvError."""

import contextlib
import inspect
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from kaldi_ev.errors import KaldiEvError, cause_of
from kaldi_ev.model.gmm import Gmm
from kaldi_ev.model.misfit import misfit
from kaldi_ev.model.voice import Voice
from kaldi_ev.options import dashed
from kaldi_ev.stats.posteriors import Posteriors, Utterance
from kaldi_ev.usage.parsing import parse
from kaldi_ev.util.arrays import Array, whole_numbers

PathLike = str | os.PathLike[str]
T = TypeVar("T")


def expect(value: object, kind: type[T], name: str) -> T:
    """`value`, which must be of this `kind`."""
    if not isinstance(value, kind):
        raise KaldiEvError(f"{name} must be of the type {kind.__name__}, not {type(value).__name__}")
    return value


def made_by_load(value: object, kind: type[T], public: object) -> T:
    """The `value` that a `public` object is made of. A caller who gives anything else has left out `.load`."""
    if not isinstance(value, kind):
        name = type(public).__name__
        raise KaldiEvError(f"{name}(...) is not called directly; call {name}.load(...)")
    return value


def is_path(value: object) -> bool:
    """Whether a caller's `value` is meant as a path."""
    return isinstance(value, str | os.PathLike)


def as_path(value: Any) -> Path:
    """A caller's path as a `Path`."""
    if not is_path(value) or "\0" in os.fsdecode(value):
        raise KaldiEvError(f"{value!r} is not a path")
    return Path(os.fsdecode(value))


@contextlib.contextmanager
def on_files() -> Iterator[None]:
    """A context, or a decorator, that turns errors of the operating system into KaldiEvError."""
    try:
        yield
    except (OSError, UnicodeError) as error:
        raise KaldiEvError(cause_of(error)) from None


def options_of(group: type[T], given: Mapping[str, object], known: Sequence[str] = ()) -> T:
    """The options of `group`, or only the `known` ones, from a caller's keywords. None asks for the default."""
    return parse(group, [f"--{dashed(name)}={value}" for name, value in given.items() if value is not None], known)


def voice_of_model(value: object, *models: Gmm) -> Voice:
    """A caller's voice, which must be of one of the `models`, with a transform that fits."""
    voice, dim = expect(value, Voice, "voice"), models[0].dim
    if not any(gmm.matches(expect(voice.gmm, Gmm, "the voice's model").fingerprint) for gmm in models):
        raise KaldiEvError("the voice is of another model")
    if voice.transform is not None and getattr(voice.transform, "shape", None) != (dim, dim + 1):
        raise KaldiEvError(f"the voice's transform must be an array of the shape {(dim, dim + 1)}")
    return voice


def pdf_ids(gmm: Gmm, values: object, what: str) -> Array:
    """A caller's `values`, which must be pdf-ids of `gmm`."""
    labels = whole_numbers(values, what)
    if len(labels) and (labels.min() < 0 or labels.max() >= gmm.num_pdfs):
        raise KaldiEvError(f"{what} are whole numbers from 0 to {gmm.num_pdfs - 1}; these may be transition-ids")
    return labels


def utterance(gmm: Gmm, feats: ArrayLike, pdfs: ArrayLike | None = None, key: str = "") -> Utterance:
    """One utterance from a caller's features, and any pdf-id for each frame."""
    frames = gmm.frames(feats)
    if fault := misfit(gmm, frames):
        warnings.warn(f"the features do not fit the model: {fault}", stacklevel=_callers_level())
    if pdfs is None:
        return Utterance(key, frames)
    labels = pdf_ids(gmm, pdfs, "the pdf-ids")
    if len(labels) != len(frames):
        raise KaldiEvError(f"there are {len(frames)} frames, and {len(labels)} pdf-ids")
    return Utterance(key, frames, Posteriors.from_alignment(labels))


def utterances(gmm: Gmm, feats: Any, pdfs: Any = None) -> list[Utterance]:
    """A speaker's utterances, from one array of features or a list of them, with any `pdfs` in the same form."""
    if not (isinstance(feats, list | tuple) and feats and _is_matrix(feats[0])):
        return [utterance(gmm, feats, pdfs)]
    labels = [None] * len(feats) if pdfs is None else list(pdfs) if np.iterable(pdfs) else []
    if len(labels) != len(feats):
        raise KaldiEvError(f"there are {len(feats)} utterances, and pdf-ids for {len(labels)}")
    return [utterance(gmm, *pair, str(number)) for number, pair in enumerate(zip(feats, labels, strict=True))]


def _callers_level() -> int:
    """The stacklevel that lays a warning at the first line outside this package."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").startswith("kaldi_ev."):
        frame, level = frame.f_back, level + 1
    return level


def _is_matrix(value: Any) -> bool:
    try:
        return np.ndim(value) == 2
    except ValueError:  # rows of unequal lengths
        return False
