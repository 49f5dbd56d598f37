"""The public Python interface. docs/python.md describes it; `kaldi_ev` exports it."""

from __future__ import annotations

import contextlib
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from kaldi_ev.adapt.em_loop import Adaptation
from kaldi_ev.adapt.online import OnlineState
from kaldi_ev.adapt.posterior_source import PosteriorSource
from kaldi_ev.adapt.training_stats import TrainingAccumulator
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import Outputs, refuse_other_kind
from kaldi_ev.files.paths import require_folder
from kaldi_ev.methods.method_inputs import AdaptableModels, MethodInputs
from kaldi_ev.model.gmm import Gmm
from kaldi_ev.model.misfit import misfit
from kaldi_ev.model.voice import Voice
from kaldi_ev.options import AdaptOptions, DecodeOptions, PlanOptions, TrainOptions, dashed, declared
from kaldi_ev.pipeline.recogniser import EmbeddedDecoder
from kaldi_ev.pipeline.system import load_adaptable
from kaldi_ev.spaces.build import TrainingModels, build
from kaldi_ev.stats.posteriors import Posteriors, Utterance
from kaldi_ev.store.ev_file import MARK, EvFile, save_eigenspace
from kaldi_ev.store.stats_file import STATS_MARK, encode_state, load_state
from kaldi_ev.usage.parsing import parse
from kaldi_ev.util.arrays import Array, whole_numbers

PathLike = str | os.PathLike[str]
T = TypeVar("T")


def _expect(value: object, kind: type[T], name: str) -> T:
    if not isinstance(value, kind):
        raise KaldiEvError(f"{name} must be of the type {kind.__name__}, not {type(value).__name__}")
    return value


@contextlib.contextmanager
def _file(path: PathLike) -> Iterator[Path]:
    """Yield a caller's path as a `Path`, and turn errors of the operating system into KaldiEvError."""
    if not isinstance(path, str | os.PathLike) or "\0" in os.fsdecode(path):
        raise KaldiEvError(f"{path!r} is not a path")
    try:
        yield Path(os.fsdecode(path))
    except (OSError, UnicodeError) as error:
        raise KaldiEvError(f"{path}: {getattr(error, 'strerror', None) or error}") from None


def _pdf_ids(gmm: Gmm, values: object, what: str) -> Array:
    labels = whole_numbers(values, what)
    if len(labels) and (labels.min() < 0 or labels.max() >= gmm.num_pdfs):
        raise KaldiEvError(f"{what} are whole numbers from 0 to {gmm.num_pdfs - 1}; these may be transition-ids")
    return labels


def _utterance(gmm: Gmm, feats: ArrayLike, pdfs: ArrayLike | None) -> Utterance:
    frames = gmm.frames(feats)
    if fault := misfit(gmm, frames):
        warnings.warn(f"the features do not fit the model: {fault}", stacklevel=3)
    if pdfs is None:
        return Utterance("", frames)
    labels = _pdf_ids(gmm, pdfs, "the pdf-ids")
    if len(labels) != len(frames):
        raise KaldiEvError(f"there are {len(frames)} frames, and {len(labels)} pdf-ids")
    return Utterance("", frames, Posteriors.from_alignment(labels))


def _training_speech(gmm: Gmm, name: object, speech: Any) -> Utterance:
    try:
        if not isinstance(speech, Iterable) or len(pair := list(speech)) != 2 or pair[1] is None:
            raise KaldiEvError("expected a pair of features and pdf-ids")
        return _utterance(gmm, *pair)
    except (KaldiEvError, TypeError) as error:
        raise KaldiEvError(f"speaker '{name}': {error}") from None


class Adapter:
    """A model, ready to adapt to speakers. Get one from `Adapter.load` or `Adapter.train`.

    `gmm` is the speaker-independent model: final.alimdl on a SAT system.
    """

    def __init__(self, models: AdaptableModels) -> None:
        self._models = models
        self.gmm = models.si_model

    @classmethod
    def load(cls, path: PathLike, gmm: Gmm | None = None) -> Adapter:
        """Load a model directory, or a file from `save` with the `gmm` that it was trained on.

        A directory with no final.ev serves for `auto` and for the methods that need no eigenvoices.

        On a SAT system, `gmm` is the speaker-independent model. Given with a directory, it is used in place of the one
        there. A model that the eigenspace was not built for raises KaldiEvError.
        """
        with _file(path) as place:
            if gmm is not None:
                file, name = EvFile(place), "the given model"
                return cls(AdaptableModels.of(file.bind(_expect(gmm, Gmm, "gmm"), file.sat_model_for(gmm, name), name)))
            require_folder(place, "a model directory, or a file with its gmm")
            return cls(load_adaptable(place)[1])

    @classmethod
    def train(
        cls,
        gmm: Gmm,
        speakers: Mapping[str, tuple[ArrayLike, ArrayLike]],
        *,
        num_eigenvoices: int | None = None,
        space: str | None = None,
        silence_pdfs: Sequence[int] = (),
        precision: str = "4-bit",
    ) -> Adapter:
        """Build an eigenspace for `gmm` from training speakers, and return its adapter.

        `speakers` maps each name to that speaker's features (frames, dimensions) and the pdf-id of each frame.
        `silence_pdfs` are the pdf-ids whose frames count for little when adapting. The other arguments are as in
        `kaldi-ev train`.
        """
        _expect(gmm, Gmm, "gmm")
        if not hasattr(speakers, "items"):
            raise KaldiEvError("speakers must map each name to a pair of features and pdf-ids")
        if num_eigenvoices is not None and not (isinstance(num_eigenvoices, Integral) and num_eigenvoices >= 1):
            raise KaldiEvError(f"num_eigenvoices must be a whole number of at least 1, not {num_eigenvoices!r}")
        count = None if num_eigenvoices is None else int(num_eigenvoices)
        space = None if space is None else str(_expect(space, str, "space"))
        precision = str(_expect(precision, str, "precision"))
        options = TrainOptions(space=space, num_eigenvoices=count, precision=precision)
        silence = list(silence_pdfs) if isinstance(silence_pdfs, Set | Iterator) else silence_pdfs
        system = TrainingModels(gmm, gmm, _pdf_ids(gmm, silence, "silence_pdfs").astype(np.int32))
        accumulate = TrainingAccumulator(system, options)
        stats = ((str(name), accumulate([_training_speech(gmm, name, speech)])) for name, speech in speakers.items())
        return cls(AdaptableModels.of(build(system, stats, options)))

    def save(self, path: PathLike) -> None:
        """Write the eigenspace as a final.ev file, without `gmm`. A file there that is no final.ev is refused."""
        if self._models.eigenspace is None:
            raise KaldiEvError("this adapter has no eigenvoices to save: its directory has no final.ev")
        with _file(path) as place, Outputs() as outputs:
            refuse_other_kind(place, MARK)
            save_eigenspace(place, outputs.stage(place), self._models.eigenspace, with_sat_model=True)

    def _adaptation(self, method: str, ubm: bool) -> Adaptation:
        inputs = MethodInputs(self._models, AdaptOptions(_expect(method, str, "method")))
        return Adaptation(inputs, PosteriorSource.UBM if ubm else PosteriorSource.TRANSCRIPT)

    def adapt(self, feats: ArrayLike, pdfs: ArrayLike | None = None, *, method: str = "auto") -> Voice:
        """Return the voice of the speaker of `feats` (frames, dimensions). The adapter itself does not change.

        `pdfs` has each frame's pdf-id, from the right transcript. Without it, the model serves as a UBM. `method` is as
        in `kaldi-ev adapt`, and the other options have their defaults.
        """
        return self._adaptation(method, pdfs is None).adapt([_utterance(self.gmm, feats, pdfs)]).voice


class Recogniser:
    """A model directory and a decoding graph, ready to adapt and recognise. Get one from `Recogniser.load`."""

    def __init__(self, decoder: EmbeddedDecoder) -> None:
        self._decoder = decoder

    @classmethod
    def load(cls, ev_dir: PathLike, graph_dir: PathLike, **options: float | str) -> Recogniser:
        """Load the two directories. The `options` are those of `kaldi-ev decode` for the method and the search."""
        known = [each.name for each in declared(DecodeOptions) if each.name not in ("per_utt", "incremental")]
        words = [f"--{dashed(name)}={value}" for name, value in options.items()]
        with _file(ev_dir) as models, _file(graph_dir) as graph:
            return cls(EmbeddedDecoder.load(models, graph, parse(PlanOptions, words, known)))

    def decode(self, utterances: Iterable[ArrayLike]) -> list[list[str]]:
        """Adapt to one speaker, and return the words of each of their `utterances` (frames, dimensions)."""
        gmm, speech = self._decoder.si_model.gmm, []
        for number, feats in enumerate(utterances if isinstance(utterances, Iterable) else [utterances]):
            speech.append(replace(_utterance(gmm, feats, None), key=str(number)))
        return list(self._decoder.decode_speaker("", speech)[0].values())


class IncrementalSpeaker:
    """One speaker, whose voice is refined with each new utterance.

    `state` is a file from `save` to resume from. KaldiEvError is raised if it is missing, or lacks what `method` needs.
    """

    def __init__(self, adapter: Adapter, *, method: str = "auto", state: PathLike | None = None) -> None:
        self._gmm = _expect(adapter, Adapter, "adapter").gmm
        adaptation = adapter._adaptation(method, ubm=False)
        self._state = OnlineState(adaptation)
        if state is not None:
            with _file(state) as place:
                self._state = OnlineState(adaptation, *load_state(place, self._gmm), place)

    @property
    def voice(self) -> Voice:
        """The voice that the utterances so far give. Before the first, it is the unadapted model."""
        return self._state.adapted.voice

    def add(self, feats: ArrayLike, pdfs: ArrayLike | None = None) -> Voice:
        """Add one utterance's statistics, and return the new voice. The arguments are as in `Adapter.adapt`.

        Each call makes one update, under the transform's fixed prior, so the voice differs from that of `Adapter.adapt`
        on the same speech. Once any utterance has come without `pdfs`, the speaker counts as unsupervised, and `auto`
        leaves out its MAP step.
        """
        self._state.add(_utterance(self._gmm, feats, pdfs), ubm=pdfs is None)
        return self.voice

    def save(self, path: PathLike) -> None:
        """Write the speaker's statistics so far to a file, from which a new `IncrementalSpeaker` can resume.

        A file there that does not hold statistics of ours is refused.
        """
        with _file(path) as place, Outputs() as outputs:
            refuse_other_kind(place, STATS_MARK)
            outputs.put(place, encode_state(self._state.stats, [*self._state.heard], self._gmm))
