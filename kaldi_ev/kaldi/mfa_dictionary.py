"""A pronunciation dictionary of the Montreal Forced Aligner."""

import itertools
import logging
import math
import re
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.text import read_lines

log = logging.getLogger(__name__)
RESERVED = ("<eps>", "<s>", "</s>", "#0")  # prepare_lang.sh adds these itself
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?")
_LEAST_PROBABILITY = 0.01  # the aligner's floor
_MOST_COMBINATIONS = 64  # of several words' pronunciations, which would otherwise grow exponentially


class Weights(NamedTuple):
    """The numbers of a pronunciation, in the order of both the aligner's dictionary and lexiconp_silprob.txt."""

    probability: float = 1.0
    silence_after: float | None = None
    after_silence: float = 1.0
    after_speech: float = 1.0


Pronunciations = dict[tuple[str, ...], Weights]
Lexicon = dict[str, Pronunciations]


def read_dictionary(path: Path, phones: Collection[str]) -> Lexicon:
    """The entries of a dictionary that use only `phones`. docs/formats.md describes its lines."""
    lexicon: Lexicon = {}
    unusable = []
    for number, line in read_lines(path):
        word, *said = line.split() or [line]
        numbers: list[float] = []
        while said and len(numbers) < len(Weights._fields) and _NUMBER.fullmatch(said[0]) and said[0] not in phones:
            numbers.append(float(said.pop(0)))
        if not said or not all(phone in phones for phone in said):
            unusable.append(f"line {number}, '{line}'")
        elif word not in RESERVED:
            lexicon.setdefault(word, {}).setdefault(tuple(said), _weights(*numbers))
    if len(unusable) >= len(lexicon):
        example = f", such as {unusable[0]}" if unusable else ""
        raise KaldiEvError(f"{path} is not this model's dictionary: {len(unusable)} lines have other phones{example}")
    if unusable:
        log.warning("%s: %d lines have phones that the model lacks, such as %s", path, len(unusable), unusable[0])
    return lexicon


def _weights(
    probability: float = 1.0, silence_after: float = 0.0, after_silence: float = 0.0, after_speech: float = 0.0
) -> Weights:
    """The numbers of a line as the aligner takes them: a zero for silence is a missing number."""
    probability = min(max(probability, _LEAST_PROBABILITY), 1.0)
    return Weights(probability, silence_after or None, after_silence or 1.0, after_speech or 1.0)


def joined(words: list[Pronunciations]) -> Pronunciations:
    """The pronunciations of `words` said as one. Once there are too many, later words have only their likeliest."""
    if len(words) == 1:
        return words[0]
    choices = []
    combinations = 1
    for ways in words:
        likeliest_first = sorted(ways.items(), key=lambda way: -way[1].probability)
        choices.append(likeliest_first[: _MOST_COMBINATIONS // combinations])
        combinations *= len(choices[-1])
    result: Pronunciations = {}
    for choice in itertools.product(*choices):
        phones = tuple(phone for said, _ in choice for phone in said)
        weights = [weight for _, weight in choice]
        probability = max(math.prod(weight.probability for weight in weights), _LEAST_PROBABILITY)
        result.setdefault(phones, weights[0]._replace(probability=probability, silence_after=weights[-1].silence_after))
    return result
