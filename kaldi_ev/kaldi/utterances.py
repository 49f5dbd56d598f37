"""Pairing features with their posteriors, speaker by speaker, and accounting for what does not pair."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.kaldi.model_file import KaldiModel
from kaldi_ev.model.gmm import MAX_FEATURE, PdfScorer
from kaldi_ev.options import JobOptions
from kaldi_ev.stats.posteriors import Posteriors, Utterance
from kaldi_ev.tables.table_reader import Table
from kaldi_ev.util.arrays import Array

log = logging.getLogger(__name__)


class FeatureTable(Protocol):
    """Features by utterance, such as a `Table` of matrices, or a data directory's `DirFeatures`."""

    name: str

    def take(self, key: str, /) -> Array | str | None:
        """The features of `key`. None if it has none, or a string with the reason why they cannot be made."""


class UtteranceTally:
    """Counts of the utterances done, failed and unused, so that a run that skips too many is not a success."""

    def __init__(self, max_skipped: float = JobOptions.max_skipped) -> None:
        self.done = self.failed = self.unused = 0
        self._max_skipped = max_skipped
        self._first_fault = ""

    def skip(self, speaker: str, faults: dict[str, str], nothing_left: bool) -> None:
        """Count as failed the utterances in `faults`, and warn with each one's cause."""
        lines = [f"'{key}': {cause}" for key, cause in faults.items()]
        if nothing_left and list(faults) != [speaker]:
            log.warning(
                "speaker '%s' has no usable speech, and keeps the prior; skipping %s", speaker, "; ".join(lines)
            )
        else:
            for line in lines:
                log.warning("skipping utterance %s", line)
        self.failed += len(lines)
        self._first_fault = self._first_fault or "".join(lines[:1])

    def count_unused(self, keys: list[str], cause: str) -> None:
        """Count the utterances `keys` as unused, which fails no run because a job often gets part of a table."""
        if keys:
            more = ", ..." if keys[20:] else ""
            log.warning("skipping %d utterances %s: %s%s", len(keys), cause, ", ".join(keys[:20]), more)
            self.unused += len(keys)

    def check(self, name: object) -> None:
        """Raise KaldiEvError if the input `name` had no utterances, or if too many of them failed."""
        total = self.done + self.failed
        if not total:
            raise KaldiEvError(f"{name} has no utterances")
        if self.failed > self._max_skipped * total:
            raise KaldiEvError(
                f"{name}: {self.failed} of {total} utterances were skipped, more than "
                f"--max-skipped={self._max_skipped:g} allows; the first was {self._first_fault}"
            )

    def __str__(self) -> str:
        return f"Done {self.done}, failed {self.failed + self.unused}"


class UtteranceReader:
    """Pairs features with posteriors, checks both against `model`, and maps the posteriors' transition-ids to pdf-ids.

    A bad utterance is only counted in `tally`. A fault that would spoil all of them is an error.
    """

    def __init__(
        self, model: KaldiModel, feats: FeatureTable, posteriors: Table[Posteriors] | None, tally: UtteranceTally
    ) -> None:
        self._model, self._feats, self._posteriors, self._tally = model, feats, posteriors, tally
        self._paths_checked = 0

    def speakers(self, spk2utt: dict[str, list[str]] | None) -> Iterator[tuple[str, list[Utterance]]]:
        """Yield every speaker of `spk2utt` with their usable utterances, or without it each utterance as a speaker.

        An utterance with bad posteriors comes without any, so that it can still be decoded. The caller checks the
        tally.
        """
        if spk2utt is None and isinstance(self._feats, Table):
            for key, feats in self._feats:
                if utterances := self._speaker(key, {key: feats}):
                    yield key, utterances
        for speaker, keys in (spk2utt or {}).items():
            yield speaker, self._speaker(speaker, {key: self._feats.take(key) for key in keys})

    def _speaker(self, speaker: str, feats: dict[str, Array | str | None]) -> list[Utterance]:
        checked = {key: self._checked(key, matrix) for key, matrix in feats.items()}
        faults = {key: fault for key, (_, fault) in checked.items() if fault}
        self._tally.skip(speaker, faults, len(faults) == len(feats))
        return [utterance for utterance, _ in checked.values() if utterance]

    def _checked(self, key: str, feats: Array | str | None) -> tuple[Utterance | None, str]:
        """The utterance, or None if it cannot even be decoded; and the reason, if any, not to adapt on it."""
        posteriors = self._posteriors.take(key) if self._posteriors else None
        if feats is None or isinstance(feats, str):
            return None, feats or f"it is not in {self._feats.name}"
        if not feats.size:
            return None, f"its matrix in {self._feats.name} is empty"
        self._check_width(key, feats.shape[1])
        if not max(feats.max(), -feats.min()) < MAX_FEATURE:
            return None, f"its features from {self._feats.name} hold NaN, infinity or huge values"
        utterance = Utterance(key, feats.astype(np.float32, copy=False))
        if self._posteriors is not None:
            if posteriors is None:
                return utterance, f"it is not in {self._posteriors.name}"
            if fault := self._posteriors_fault(key, len(feats), posteriors, self._posteriors.name):
                return utterance, fault
            pdfs = self._to_pdfs(utterance, posteriors, f"{self._posteriors.name}, entry '{key}'")
            utterance = replace(utterance, posteriors=pdfs)
        self._tally.done += 1
        return utterance, ""

    def _check_width(self, key: str, width: int) -> None:
        dim = self._model.gmm.dim
        if width == dim:
            return
        if dim % width == 0 and dim <= 4 * width:
            hint = "raw features need apply-cmvn and add-deltas"
        elif 2 * width <= dim:
            hint = "raw features need apply-cmvn, splice-feats and transform-feats with final.mat"
        elif width > 2 * dim:
            hint = "spliced features need transform-feats with final.mat"
        else:
            hint = "one is likely of an LDA system (splice-feats, transform-feats with final.mat), one of add-deltas"
        raise KaldiEvError(
            f"{self._feats.name}, entry '{key}': the features have {width} dimensions, "
            f"and {self._model.name} has {dim}; {hint}"
        )

    def _posteriors_fault(self, key: str, frames: int, posteriors: Posteriors, name: str) -> str:
        """Why the posteriors cannot be used with `frames` frames of features, or "" if they can."""
        length = posteriors.num_frames
        if length == frames:
            with np.errstate(invalid="ignore"):
                weights = posteriors.weight if posteriors.gaussian_weight is None else posteriors.gaussian_weight
                proper = ((weights >= 0) & (weights < MAX_FEATURE)).all()
            return "" if proper else f"its posteriors in {name} hold NaN, infinity or negative weights"
        lengths = f"{frames} frames of features, and {length} in {name}"
        for factor in (2, 3, 4):
            if length > 5 and abs(frames - factor * length) < factor and not self._tally.done:
                raise KaldiEvError(
                    f"utterance '{key}' has {lengths}, which looks subsampled by {factor}, "
                    "as from a chain model; align with the GMM system"
                )
        return f"it has {lengths}"

    def _to_pdfs(self, utterance: Utterance, posteriors: Posteriors, where: str) -> Posteriors:
        labels, gmm, transitions = posteriors.label, self._model.gmm, self._model.transitions
        if not len(labels):
            return posteriors
        if posteriors.sizes is not None:
            if labels.min() < 0 or labels.max() >= gmm.num_pdfs or (gmm.sizes[labels] != posteriors.sizes).any():
                raise KaldiEvError(f"{where}: these are not Gaussian posteriors of {self._model.name}")
            return posteriors
        if labels.min() < 1 or labels.max() > transitions.num_ids or self._is_of_another_model(utterance, posteriors):
            raise KaldiEvError(
                f"{where}: these are not this model's transition-ids ({self._model.name} has 1 to "
                f"{transitions.num_ids}); they may be phones, pdfs, or alignments of another tree"
            )
        return replace(posteriors, label=transitions.ids.pdf[labels])

    def _is_of_another_model(self, utterance: Utterance, posteriors: Posteriors) -> bool:
        """Whether the ids, though in range, both break the HMMs' order and do not sound like the frames."""
        self._paths_checked += 1
        if self._paths_checked > 20 and len(posteriors.label) != posteriors.num_frames:
            return False  # lattice posteriors come from one program, so the first few speak for all
        transitions, gmm = self._model.transitions, self._model.gmm
        illegal, steps = transitions.illegal_steps(posteriors.best_path()[:2000])
        if illegal <= max(0.25 * steps, 1):
            return False
        sample = np.flatnonzero(posteriors.weight >= 0.3 * posteriors.weight.max())[:400]
        likes = next(PdfScorer(gmm, gmm.score_table())(utterance.feats[posteriors.frame[sample]]))
        named = likes[np.arange(len(sample)), transitions.ids.pdf[posteriors.label[sample]]]
        return bool((likes > named[:, None]).mean() > 0.12)
