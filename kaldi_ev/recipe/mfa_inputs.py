"""The config files and the dictionary directory that Kaldi's scripts need for a Montreal Forced Aligner model."""

import logging
import re
from collections.abc import Collection, Iterable
from pathlib import Path

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.paths import present, require
from kaldi_ev.files.text import encode_lines, read_lines, read_lists, split_words
from kaldi_ev.kaldi import mfa
from kaldi_ev.kaldi.mfa_features import feature_configs

log = logging.getLogger(__name__)
Lexicon = dict[str, dict[tuple[str, ...], float]]  # each word's pronunciations, with their probabilities
_UNKNOWN = "<unk>"
_RESERVED = ("<eps>", "<s>", "</s>", "#0")  # prepare_lang.sh adds these itself


def write_inputs(model_dir: Path, dictionary: Path, data: Path, target: Path) -> list[str]:
    """Write `target`/conf and `target`/dict for the model, and return the options for utils/prepare_lang.sh.

    conf has the options of the features. dict is a Kaldi dictionary directory, made from the aligner's `dictionary`,
    with a copy of final.mdl. Entries with phones that the model lacks are dropped with a warning, and probabilities are
    clipped to [0.01, 1]. <unk> is added, and so is each word in the `text` of the data directory `data` that differs
    from an entry only by case or by the punctuation around it.

    Files of the same names are overwritten. KaldiEvError is raised if the model is not the aligner's, or if the
    dictionary has at least as many dropped lines as usable words.
    """
    require(model_dir, "final.mdl", "a model directory")
    if not (model := mfa.settings(model_dir)):
        raise KaldiEvError(f"{model_dir.name} is not a model of the Montreal Forced Aligner: it has no meta.json")
    if not model.phones:
        raise KaldiEvError(f"{model_dir.name} has no phones.txt, and its meta.json does not tell its phones")
    names = [name for number, name in sorted(model.phones.items()) if number]
    by_position = any(name.endswith("_B") for name in names)
    phones = dict.fromkeys(re.sub(r"_[BEIS]$", "", name) if by_position else name for name in names)
    silences = [name for name in model.silence_names if name in phones]
    if len(silences) < 2:
        raise KaldiEvError(f"{model_dir.name} lacks the phones {' and '.join(model.silence_names[:2])}")
    lexicon = _read_dictionary(dictionary, phones)
    lexicon.setdefault(_UNKNOWN, {(silences[1],): 1.0})
    _add_spellings(lexicon, data / "text")
    tables: dict[str, Iterable[Iterable[object]]] = {
        "lexiconp.txt": [(word, chance, *said) for word, ways in lexicon.items() for said, chance in ways.items()],
        "silence_phones.txt": [[name] for name in silences],
        "optional_silence.txt": [silences[:1]],
        "nonsilence_phones.txt": [[name] for name in phones if name not in silences],
        "extra_questions.txt": [],
        "phones.txt": [*((name, n) for n, name in sorted(model.phones.items())), ("#0", max(model.phones) + 1)],
    }
    with Outputs() as outputs:
        for name, rows in tables.items():
            outputs.put(target / "dict" / name, encode_lines(rows))
        outputs.put(target / "dict/final.mdl", (model_dir / "final.mdl").read_bytes())
        for name, options in feature_configs(model).items():
            outputs.put(target / "conf" / name, encode_lines([f"--{key}={value}"] for key, value in options.items()))
    silence_chance = model.meta.get("silence_probability")
    return [
        *("--position-dependent-phones", str(by_position).lower(), "--phone-symbol-table", f"{target}/dict/phones.txt"),
        *("--sil-prob", str(silence_chance if isinstance(silence_chance, float) else 0.5)),
    ]


def _read_dictionary(path: Path, phones: Collection[str]) -> Lexicon:
    """Read the entries that have only `phones`.

    A line is a word, up to four numbers of which the first is a probability, and the phones.
    """
    lexicon: Lexicon = {}
    unusable = []
    for number, line in read_lines(path):
        word, *said = split_words(line)
        numbers = []
        while said and re.fullmatch(r"[\d.]+", said[0]) and said[0] not in phones:
            numbers.append(said.pop(0))
        if not said or not all(phone in phones for phone in said):
            unusable.append(f"line {number}, '{line}'")
        elif word not in _RESERVED:
            chance = float(numbers[0]) if numbers and re.fullmatch(r"\d*\.?\d+", numbers[0]) else 1.0
            lexicon.setdefault(word, {})[tuple(said)] = min(max(chance, 0.01), 1.0)
    if len(unusable) >= len(lexicon):
        example = f", such as {unusable[0]}" if unusable else ""
        raise KaldiEvError(f"{path} is not this model's dictionary: {len(unusable)} lines have other phones{example}")
    if unusable:
        log.warning("%s: %d lines have phones that the model lacks, such as %s", path, len(unusable), unusable[0])
    return lexicon


def _add_spellings(lexicon: Lexicon, text: Path) -> None:
    """Add each spelling in `text` as an entry, since that aligner disregards case, and punctuation around a word."""
    folded = {word.casefold(): ways for word, ways in lexicon.items()}
    for word in sorted({word for words in read_lists(text).values() for word in words}) if present(text) else ():
        ways = folded.get(word.casefold()) or folded.get(re.sub(r"^\W+|\W+$", "", word.casefold()))
        if ways and word not in _RESERVED:
            lexicon.setdefault(word, ways)
