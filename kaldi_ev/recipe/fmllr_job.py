"""Reading the job with which one of Kaldi's aligning or training scripts estimates transforms."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.recipe.job_runner import JobRunner
from kaldi_ev.recipe.space_jobs import AlignedSpeech

_CHANGED = "the script's job that estimates transforms was changed"
_LAST_TRANSFORM = re.compile(r"(.*\|)\s*transform-feats +--utt2spk=\S+ +ark[a-z,]*:([^\s|]+) +ark:- +ark:- *\| *")


@dataclass(frozen=True)
class FmllrJob:
    """The parts of a job of this form, in which JOB stands for each job's number:

        ali-to-post | weight-silence-post | gmm-est-fmllr
        ali-to-post | weight-silence-post | gmm-post-to-gpost | gmm-est-fmllr-gpost

    `features` are speaker-independent. In SAT training the job's own features went through `earlier_transforms`,
    and its `output` is to be composed with those.
    """

    runner: JobRunner
    log: str
    alignments: str
    silence_weight: str
    silence_phones: str
    model: Path
    si_model: Path  # `model` itself, unless the job has gmm-post-to-gpost
    features: str
    earlier_transforms: str | None
    spk2utt: str | None
    update_type: str
    output: str

    def speech(self, split: Path, lang: Path) -> AlignedSpeech:
        """The speech that the job reads, given the script's `split` data directory and its `lang`."""
        models = self.model, self.si_model
        return AlignedSpeech(split, lang, *models, self.alignments, self.earlier_transforms, self.features)

    @staticmethod
    def parse(words: Sequence[str]) -> FmllrJob:
        """Read the words of `$cmd JOB=1:N <log> <command>`. Raises KaldiEvError for a job of any other form."""
        start = next((n for n, word in enumerate(words) if word.endswith(".log")), 0)
        arrays = [word for word in words[:start] if re.fullmatch(r"JOB=1:\d+", word)]
        stages = [list(group) for is_bar, group in itertools.groupby(words[start + 1 :], "|".__eq__) if not is_bar]
        last = stages.pop() if stages else []
        options = dict(word[2:].partition("=")[::2] for word in last if word.startswith("--"))
        update_type, spk2utt = options.pop("fmllr-update-type", "full"), options.pop("spk2utt", None)
        if options:
            raise KaldiEvError(f"the script gives its estimator --{next(iter(options))}, which ours lacks")
        match [*stages, [word for word in last if not word.startswith("--")]]:
            case [
                ["ali-to-post", source, "ark:-"],
                ["weight-silence-post", weight, phones, _, "ark:-", "ark:-"],
                *between,
                ["gmm-est-fmllr" | "gmm-est-fmllr-gpost", model, features, _, output],
            ] if arrays and (alignments := re.fullmatch(r"ark[a-z,]*: *gunzip -c ([^\s|]+) *\| *", source)):
                runner = JobRunner(tuple(word for word in words[:start] if word != arrays[0]), int(arrays[0][6:]))
                transformed = _LAST_TRANSFORM.fullmatch(features)
                si_features, earlier = transformed.groups() if transformed else (features, None)
                models = Path(model), _si_model(between, features) or Path(model)
                speech = alignments[1], weight, phones
                return FmllrJob(
                    runner, words[start], *speech, *models, si_features, earlier, spk2utt, update_type, output
                )
        raise KaldiEvError(_CHANGED)


def _si_model(stages: list[list[str]], features: str) -> Path | None:
    """The model of the stage gmm-post-to-gpost, if the job has that between weighting and estimating."""
    match stages:
        case []:
            return None
        case [["gmm-post-to-gpost", model, its_features, "ark:-", "ark:-"]] if its_features == features:
            return Path(model)
    raise KaldiEvError(_CHANGED)
