"""A decode as it is kept under results/: its command, and each utterance's hypothesis with its count of errors."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from bench import RESULTS

from kaldi_ev.asr.recogniser import Transcripts
from kaldi_ev.asr.scoring import Score


@dataclass(frozen=True)
class Run:
    """A line of its file has the key, the reference's length, insertions, deletions, substitutions, and the words."""

    command: str
    hypotheses: Transcripts
    score: Score
    seconds: float = 0.0  # of CPU, if it was timed; on the curve, of a speaker's adaptation speech

    @staticmethod
    def scored(command: str, references: Transcripts, hypotheses: Transcripts, seconds: float = 0.0) -> Run:
        found = {key: hypotheses.get(key, []) for key in references}
        return Run(command, found, Score.of(references, found), seconds)

    @staticmethod
    def path(corpus: str, name: str) -> Path:
        return RESULTS / corpus / f"{name}.txt"

    @staticmethod
    def load(corpus: str, name: str) -> Run:
        head, *lines = Run.path(corpus, name).read_text().splitlines()
        (_, command, *cost), rows = head.split("#"), [line.split() for line in lines]
        counts = np.array([row[1:5] for row in rows], int)
        found = {row[0]: row[5:] for row in rows}, Score(counts[:, 0], counts[:, 1:])
        return Run(command.strip(), *found, *(float(each.split()[0]) for each in cost))

    def save(self, corpus: str, name: str) -> None:
        rows = zip(self.hypotheses.items(), self.score.words, self.score.edits, strict=True)
        lines = [" ".join([key, *map(str, (length, *edits)), *words]) for (key, words), length, edits in rows]
        head = f"# {self.command}" + f" # {self.seconds:.1f} s" * bool(self.seconds)
        (RESULTS / corpus).mkdir(parents=True, exist_ok=True)
        Run.path(corpus, name).write_text("\n".join([head, *lines, ""]))
        print(f"{corpus} {name}: {self.score}", flush=True)

    @property
    def speakers(self) -> list[str]:
        """Of each utterance: in both corpora a key starts with it."""
        return [key.split("-")[0] for key in self.hypotheses]
