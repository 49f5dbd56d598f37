"""The public Python interface. docs/python.md describes it; `kaldi_ev` exports it."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from kaldi_ev.adaptation import Adaptation
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.gmm import MAX_FEATURE, Gmm
from kaldi_ev.incremental import Running
from kaldi_ev.io.dirs import load_models, require
from kaldi_ev.io.ev_file import EvFile, save_eigenspace
from kaldi_ev.io.outputs import Outputs
from kaldi_ev.io.stats_file import encode_state, load_state
from kaldi_ev.methods.context import Context
from kaldi_ev.options import AdaptOptions, TrainOptions
from kaldi_ev.posteriors import Posteriors, Utterance
from kaldi_ev.spaces.build import System, build
from kaldi_ev.spaces.eigenspace import Eigenspace
from kaldi_ev.training import Accumulator
from kaldi_ev.voice import Voice

PathLike = str | os.PathLike[str]


def _utterance(gmm: Gmm, feats: ArrayLike, pdfs: ArrayLike | None) -> Utterance:
    frames = np.asarray(feats, np.float32)
    if frames.ndim != 2 or frames.shape[1] != gmm.dim:
        raise KaldiEvError(f"the features have the shape {frames.shape}, and the model needs (frames, {gmm.dim})")
    if not (np.abs(frames) < MAX_FEATURE).all():
        raise KaldiEvError("the features hold NaN, infinity or huge values")
    if pdfs is None:
        return Utterance("", frames)
    labels = np.asarray(pdfs)
    if labels.shape != (len(frames),):
        raise KaldiEvError(f"there are {len(frames)} frames, and pdf-ids of the shape {labels.shape}")
    if len(labels) and (labels.dtype.kind not in "iu" or labels.min() < 0 or labels.max() >= gmm.num_pdfs):
        raise KaldiEvError(f"pdf-ids are whole numbers from 0 to {gmm.num_pdfs - 1}; these may be transition-ids")
    return Utterance("", frames, Posteriors.from_alignment(labels.astype(np.int64)))


class Adapter:
    """A model with its eigenspace. Get one from `Adapter.load` or `Adapter.train`."""

    def __init__(self, eigenspace: Eigenspace) -> None:
        self._eigenspace = eigenspace
        self.gmm = eigenspace.plain.gmm
        self._context = Context(self.gmm, eigenspace.residual.gmm, eigenspace, AdaptOptions(), eigenspace.silence_pdfs)

    @classmethod
    def load(cls, path: PathLike, gmm: Gmm | None = None) -> Adapter:
        """From a directory made by `kaldi-ev train`, or from a file of `save` and the `gmm` it was trained on."""
        path = Path(path)
        if gmm is not None:
            return cls(EvFile(path).bind(gmm, gmm, "the given model"))
        file = EvFile(require(path, "final.ev", "a directory made by kaldi-ev train"))
        model, final = load_models(path)
        return cls(file.bind(model.gmm, final.gmm, final.name))

    @classmethod
    def train(
        cls,
        gmm: Gmm,
        speakers: Mapping[str, tuple[ArrayLike, ArrayLike]],
        *,
        num_eigenvoices: int | None = None,
        space: str = "linear",
        silence_pdfs: Sequence[int] = (),
    ) -> Adapter:
        """From each training speaker's features (T, D) and pdf-ids (T)."""
        if num_eigenvoices is not None and num_eigenvoices < 1:
            raise KaldiEvError("num_eigenvoices must be at least 1")
        options = TrainOptions(space=space, num_eigenvoices=num_eigenvoices)
        system = System(gmm, gmm, np.array(silence_pdfs, np.int32))
        accumulate = Accumulator(system, options.regression_classes)
        stats = ((name, accumulate([_utterance(gmm, *speech)])) for name, speech in speakers.items())
        return cls(build(system, stats, options))

    def save(self, path: PathLike) -> None:
        """Write the eigenspace as a final.ev file."""
        with Outputs() as outputs:
            save_eigenspace(Path(path), self._eigenspace, outputs)

    def _adaptation(self, method: str, blind: bool) -> Adaptation:
        context = replace(self._context, options=AdaptOptions(method))
        return Adaptation(context, "none" if blind else "transcript")

    def adapt(self, feats: ArrayLike, pdfs: ArrayLike | None = None, *, method: str = "auto") -> Voice:
        """Adapt to features (T, D), aligned to `pdfs` (T), or with no transcript at all."""
        return self._adaptation(method, pdfs is None).adapt([_utterance(self.gmm, feats, pdfs)]).voice


class IncrementalSpeaker:
    """One speaker, adapted further with each utterance. `state` is a file of `save` to resume from."""

    def __init__(self, adapter: Adapter, *, method: str = "auto", state: PathLike | None = None) -> None:
        self._gmm = adapter.gmm
        stats = None if state is None else load_state(Path(state), self._gmm)
        self._running = Running(adapter._adaptation(method, blind=False), stats, state)

    @property
    def voice(self) -> Voice:
        """What the utterances so far give."""
        return self._running.adapted.voice

    def add(self, feats: ArrayLike, pdfs: ArrayLike | None = None) -> Voice:
        """Take in one utterance, and give the new voice."""
        self._running.add(_utterance(self._gmm, feats, pdfs), blind=pdfs is None)
        return self.voice

    def save(self, path: PathLike) -> None:
        with Outputs() as outputs:
            outputs.put(Path(path), encode_state(self._running.stats, self._gmm))
