"""A decode as it is kept under results/: its command, and each utterance's hypothesis with its count of errors."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kaldi_ev.asr.recogniser import Transcripts
from kaldi_ev.asr.scoring import Score

RESULTS = Path(os.environ.get("KALDI_EV_RESULTS", Path(__file__).resolve().parent.parent / "results"))
SAME_WORDS = {"an4": {"OH": "O"}}  # they sound alike, and that grammar gives no way to tell them apart


def score(corpus: str, references: Transcripts, hypotheses: Transcripts) -> Score:
    same = SAME_WORDS.get(corpus, {})
    return Score.of(*({key: [same.get(w, w) for w in side[key]] for key in side} for side in (references, hypotheses)))


@dataclass(frozen=True)
class Run:
    """A line of its file has the key, the reference's length, insertions, deletions, substitutions, and the words."""

    command: str
    hypotheses: Transcripts
    score: Score
    cpu: float = 0.0  # seconds, if it was timed

    @staticmethod
    def scored(corpus: str, command: str, references: Transcripts, hypotheses: Transcripts) -> Run:
        found = {key: hypotheses.get(key, []) for key in references}
        return Run(command, found, score(corpus, references, found))

    @staticmethod
    def load(corpus: str, name: str) -> Run:
        head, *lines = (RESULTS / corpus / f"{name}.txt").read_text().splitlines()
        (_, command, *cost), rows = head.split("#"), [line.split() for line in lines]
        counts = np.array([row[1:5] for row in rows], int)
        found = {row[0]: row[5:] for row in rows}, Score(counts[:, 0], counts[:, 1:])
        return Run(command.strip(), *found, *(float(each.split()[0]) for each in cost))

    def save(self, corpus: str, name: str) -> None:
        rows = zip(self.hypotheses.items(), self.score.words, self.score.edits, strict=True)
        lines = [" ".join([key, *map(str, (length, *edits)), *words]) for (key, words), length, edits in rows]
        head = f"# {self.command}" + f" # {self.cpu:.1f} s" * bool(self.cpu)
        (RESULTS / corpus).mkdir(parents=True, exist_ok=True)
        (RESULTS / corpus / f"{name}.txt").write_text("\n".join([head, *lines, ""]))

    @property
    def speakers(self) -> list[str]:
        """Of each utterance: in both corpora a key starts with it."""
        return [key.split("-")[0] for key in self.hypotheses]
