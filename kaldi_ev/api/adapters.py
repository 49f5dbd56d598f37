"""The public classes that work on arrays: `Adapter` and `IncrementalSpeaker`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kaldi_ev.adapt.em_loop import Adaptation
from kaldi_ev.adapt.online import OnlineState
from kaldi_ev.adapt.posterior_source import PosteriorSource
from kaldi_ev.adapt.training_stats import TrainingAccumulator
from kaldi_ev.api.arguments import (
    PathLike,
    as_path,
    expect,
    made_by_load,
    on_files,
    options_of,
    pdf_ids,
    utterance,
    utterances,
)
from kaldi_ev.api.profiles import Profile, stored_in
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import Outputs, refuse_other_kind
from kaldi_ev.files.paths import require_folder
from kaldi_ev.methods.method_inputs import AdaptableModels, MethodInputs
from kaldi_ev.model.gmm import Gmm
from kaldi_ev.model.voice import Voice
from kaldi_ev.options import AdaptOptions, TrainOptions
from kaldi_ev.pipeline.system import load_adaptable
from kaldi_ev.spaces.build import TrainingModels, build
from kaldi_ev.stats.posteriors import Utterance
from kaldi_ev.store.ev_file import MARK, EvFile, save_eigenspace

Features = ArrayLike | Sequence[ArrayLike]  # those of one utterance, or of several


def _training_speech(gmm: Gmm, name: object, speech: Any) -> list[Utterance]:
    try:
        if not isinstance(speech, Iterable) or len(pair := list(speech)) != 2 or pair[1] is None:
            raise KaldiEvError("expected a pair of features and pdf-ids")
        return utterances(gmm, *pair)
    except (KaldiEvError, TypeError) as error:
        raise KaldiEvError(f"speaker '{name}': {error}") from None


class Adapter:
    """A model, ready to adapt to speakers. Get one from `Adapter.load` or `Adapter.train`.

    `gmm` is the speaker-independent model: final.alimdl on a SAT system. `sat_gmm` is the one for features after a
    transform, final.mdl.
    """

    def __init__(self, models: AdaptableModels) -> None:
        self._models = made_by_load(models, AdaptableModels, self)
        self.gmm, self.sat_gmm = models.si_model, models.sat_model
        self._inputs: MethodInputs | None = None  # the last that were used, which keep what they have computed

    @classmethod
    @on_files()
    def load(cls, path: PathLike, gmm: Gmm | None = None) -> Adapter:
        """Load a model directory, or a file from `save` with the `gmm` that it was trained on.

        A directory with no final.ev serves for `auto` and for the methods that need no eigenvoices.

        On a SAT system, `gmm` is the speaker-independent model. Given with a directory, it is used in place of the one
        there. A model that the eigenspace was not built for raises KaldiEvError.
        """
        place = as_path(path)
        if gmm is not None:
            file, name = EvFile(place), "the given model"
            return cls(AdaptableModels.of(file.bind(expect(gmm, Gmm, "gmm"), file.sat_model_for(gmm, name), name)))
        require_folder(place, "a model directory, or a file with its gmm")
        return cls(load_adaptable(place)[1])

    @classmethod
    def train(
        cls,
        gmm: Gmm,
        speakers: Mapping[str, tuple[Features, Features]],
        *,
        num_eigenvoices: int | None = None,
        space: str | None = None,
        silence_pdfs: Sequence[int] = (),
        precision: str = "4-bit",
        **options: object,
    ) -> Adapter:
        """Build an eigenspace for `gmm` from training speakers, and return its adapter.

        `speakers` maps each name to that speaker's features and pdf-ids, as `adapt` takes them. `silence_pdfs` are the
        pdf-ids whose frames count for little when adapting. The other arguments are as in `kaldi-ev train`.
        """
        expect(gmm, Gmm, "gmm")
        if not hasattr(speakers, "items"):
            raise KaldiEvError("speakers must map each name to a pair of features and pdf-ids")
        if num_eigenvoices is not None and not (isinstance(num_eigenvoices, Integral) and num_eigenvoices >= 1):
            raise KaldiEvError(f"num_eigenvoices must be a whole number of at least 1, not {num_eigenvoices!r}")
        named = {"num_eigenvoices": num_eigenvoices, "space": space, "precision": expect(precision, str, "precision")}
        chosen = options_of(TrainOptions, options | named)
        silence = list(silence_pdfs) if isinstance(silence_pdfs, Set | Iterator) else silence_pdfs
        system = TrainingModels(gmm, gmm, pdf_ids(gmm, silence, "silence_pdfs").astype(np.int32))
        accumulate = TrainingAccumulator(system, chosen)
        stats = ((str(name), accumulate(_training_speech(gmm, name, speech))) for name, speech in speakers.items())
        return cls(AdaptableModels.of(build(system, stats, chosen)))

    @on_files()
    def save(self, path: PathLike) -> None:
        """Write the eigenspace as a final.ev file, without `gmm`. A file there that is no final.ev is refused."""
        if self._models.eigenspace is None:
            raise KaldiEvError("this adapter has no eigenvoices to save: its directory has no final.ev")
        place = as_path(path)
        with Outputs() as outputs:
            refuse_other_kind(place, MARK)
            save_eigenspace(place, outputs.stage(place), self._models.eigenspace, with_sat_model=True)

    def adapt(
        self,
        feats: Features,
        pdfs: Features | None = None,
        *,
        method: str = "auto",
        first_pass: bool = False,
        profile: Profile | PathLike | None = None,
        **options: object,
    ) -> Voice:
        """Return the voice of the speaker of `feats`: an array (frames, dimensions), or a list of such utterances.

        `pdfs` has each frame's pdf-id, from the right transcript, or with `first_pass` from a recogniser. Without it,
        the model serves as a UBM. A `profile` is refined. `method` and the `options` are those of `kaldi-ev adapt`.
        """
        source = PosteriorSource.FIRST_PASS if first_pass else PosteriorSource.TRANSCRIPT
        adaptation = self._adaptation(method, options, PosteriorSource.UBM if pdfs is None else source)
        return adaptation.given(stored_in(profile, self.gmm)).adapt(utterances(self.gmm, feats, pdfs)).voice

    def voice_of(self, profile: Profile | PathLike, *, method: str = "auto", **options: object) -> Voice:
        """Return the voice that a profile alone gives, for its speaker's later speech."""
        if not (stored := stored_in(profile, self.gmm)):
            raise KaldiEvError("profile must be of the type Profile, or a path, and not None")
        return self._adaptation(method, options).of_profile(stored).voice

    def _adaptation(
        self, method: str, options: Mapping[str, object], source: PosteriorSource = PosteriorSource.TRANSCRIPT
    ) -> Adaptation:
        chosen = options_of(AdaptOptions, {**options, "method": expect(method, str, "method")})
        if not (inputs := self._inputs) or inputs.options != chosen:
            inputs = self._inputs = MethodInputs(self._models, chosen)
        return Adaptation(inputs, source)


class IncrementalSpeaker:
    """One speaker, whose voice is refined with each new utterance.

    `state` is a profile, or its file, to go on from. KaldiEvError is raised if it lacks what `method` needs.
    """

    def __init__(
        self, adapter: Adapter, *, method: str = "auto", state: Profile | PathLike | None = None, **options: object
    ) -> None:
        self._gmm = expect(adapter, Adapter, "adapter").gmm
        self._state = OnlineState(adapter._adaptation(method, options), stored_in(state, self._gmm))

    @property
    def voice(self) -> Voice:
        """The voice that the utterances so far give. Before the first, it is the unadapted model."""
        return self._state.adapted.voice

    @property
    def profile(self) -> Profile:
        """The profile of the utterances so far."""
        return Profile(self._state.profile)

    def add(self, feats: ArrayLike, pdfs: ArrayLike | None = None) -> Voice:
        """Add one utterance's statistics, and return the new voice. The arguments are as in `Adapter.adapt`.

        The voice is meant for the speaker's next utterance, so it differs from what `Adapter.adapt` gives.
        """
        self._state.add(utterance(self._gmm, feats, pdfs), ubm=pdfs is None)
        return self.voice

    def save(self, path: PathLike) -> None:
        """Write the profile so far to a file, from which a new `IncrementalSpeaker` can go on."""
        self.profile.save(path)
