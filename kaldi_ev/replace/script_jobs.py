"""Reading the jobs of a recipe's own script, from the words of `$cmd JOB=1:N <log> <pipeline>`."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from kaldi_ev.errors import KaldiEvError

_LAST_TRANSFORM = re.compile(r"(.*\|)\s*transform-feats +--utt2spk=\S+ +ark[a-z,]*:([^\s|]+) +ark:- +ark:- *\| *")


class Stage(NamedTuple):
    """One program of a pipeline."""

    program: str
    arguments: list[str]
    flags: list[str]

    def option(self, name: str) -> str | None:
        """The value of the last --`name`, if there is one."""
        return dict(flag[2:].partition("=")[::2] for flag in self.flags).get(name)


@dataclass(frozen=True)
class ScriptJob:
    """An array of so many `jobs`. `runner` is `$cmd` with its options."""

    runner: list[str]
    jobs: int
    log: Path
    stages: list[Stage]

    @staticmethod
    def parse(words: Sequence[str]) -> ScriptJob:
        """Read the words of a statement. Raises KaldiEvError if they are not of an array."""
        start = next((place for place, word in enumerate(words) if word.endswith(".log")), 0)
        array = next((word for word in words[:start] if re.fullmatch(r"JOB=1:\d+", word)), None)
        if not array:
            raise KaldiEvError("the script's job is not an array JOB=1:N")
        stages = []
        for is_between, group in itertools.groupby(words[start + 1 :], lambda word: word in ("|", "&&")):
            if not is_between:
                program, *rest = group
                flags = [word for word in rest if word.startswith("--")]
                stages.append(Stage(program, [word for word in rest if word not in flags], flags))
        return ScriptJob([word for word in words[:start] if word != array], int(array[6:]), Path(words[start]), stages)

    def stage(self, program: str) -> Stage | None:
        """The first stage whose program's name starts with `program`."""
        return next((stage for stage in self.stages if stage.program.startswith(program)), None)


def without_transform(features: str) -> tuple[str, str | None]:
    """An rspecifier without the speakers' transforms that it ends with, and the path of those, if it has any."""
    found = _LAST_TRANSFORM.fullmatch(features)
    return (found[1], found[2]) if found else (features, None)


@dataclass(frozen=True)
class FmllrJob:
    """The parts of a job that estimates transforms from alignments.

    `features` are speaker-independent. In SAT training the job's own went through the transforms `earlier`.
    """

    alignments: str
    silence_weight: str
    silence_phones: str
    model: Path
    si_model: Path
    features: str
    earlier: str | None
    spk2utt: str | None
    update_type: str
    output: str

    @staticmethod
    def of(job: ScriptJob) -> FmllrJob:
        """Read the job. Its other options, such as --fmllr-min-count, are for what our prior makes needless."""
        match [[stage.program, *stage.arguments] for stage in job.stages]:
            case [
                ["ali-to-post", source, "ark:-"],
                ["weight-silence-post", weight, phones, _, "ark:-", "ark:-"],
                *between,
                ["gmm-est-fmllr" | "gmm-est-fmllr-gpost", model, features, _, output],
            ] if alignments := re.fullmatch(r"ark[a-z,]*: *gunzip -c ([^\s|]+) *\| *", source):
                si_model = between[0][1] if between else model
                if between in ([], [["gmm-post-to-gpost", si_model, features, "ark:-", "ark:-"]]):
                    si_features, earlier = without_transform(features)
                    return FmllrJob(
                        alignments=alignments[1],
                        silence_weight=weight,
                        silence_phones=phones,
                        model=Path(model),
                        si_model=Path(si_model),
                        features=si_features,
                        earlier=earlier,
                        spk2utt=job.stages[-1].option("spk2utt"),
                        update_type=job.stages[-1].option("fmllr-update-type") or "full",
                        output=output,
                    )
        raise KaldiEvError("the script's job that estimates transforms was changed")
