"""Kaldi's line-by-line text files, as any editor may have saved them."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TypeVar

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files import limits
from kaldi_ev.files.inputs import open_input
from kaldi_ev.files.source import to_bytes

T = TypeVar("T")
_BLANK = " \t\r\n\f\v"  # Kaldi splits at these alone: a no-break space is part of a word


def by_key(table: Mapping[str, T]) -> dict[str, T]:
    """A copy of `table` sorted as Kaldi sorts: by the keys' bytes, whatever their encoding."""
    return {key: table[key] for key in sorted(table, key=to_bytes)}


def split_words(text: str, max_splits: int = 0) -> list[str]:
    """The words of `text`, split at ASCII white space alone."""
    text = text.strip(_BLANK)
    return re.split(f"[{_BLANK}]+", text, maxsplit=max_splits) if text else []


def read_lines(name: str | Path) -> list[tuple[int, str]]:
    """The number, from 1, and the stripped text of each line that is not blank, in the rxfilename `name`.

    A byte-order mark starts a line too, since `cat` leaves one for each file.
    """
    with open_input(name) as source:
        text = source.text()
    lines = (line.strip(_BLANK) for line in re.split("\r?\n\ufeff?|\r\ufeff?|\ufeff", text))
    return [(number, line) for number, line in enumerate(lines, 1) if line]


def read_keyed(name: str | Path) -> dict[str, str]:
    """The rest of each line by its first word, in file order, for a file such as `feats.scp`."""
    table: dict[str, str] = {}
    for number, line in read_lines(name):
        key, *rest = split_words(line, 1)
        if len(key) > limits.MAX_KEY_BYTES:
            raise KaldiEvError(f"{name}, line {number}: a key of more than {limits.MAX_KEY_BYTES} bytes")
        value = rest[0] if rest else ""
        if table.setdefault(key, value) != value and split_words(table[key]) != split_words(value):
            raise KaldiEvError(f"{name}, line {number}: the key '{key}' is repeated, with another value")
    return table


def read_lists(name: str | Path) -> dict[str, list[str]]:
    """The other words of each line by its first word, for a file such as `text` or `spk2utt`."""
    return {key: split_words(rest) for key, rest in read_keyed(name).items()}


def read_pairs(name: str | Path) -> dict[str, str]:
    """The second word of each line by its first, for a file such as `utt2spk`. Every line must have two."""
    table = read_lists(name)
    for key, values in table.items():
        if len(values) != 1:
            raise KaldiEvError(f"{name}: the line of '{key}' has {len(values) + 1} fields, and needs 2")
    return {key: values[0] for key, values in table.items()}


def read_spk2utt(name: str | Path) -> dict[str, list[str]]:
    """Each speaker's utterances. A speaker with none, or an utterance that is listed twice, is an error."""
    table = read_lists(name)
    owner: dict[str, str] = {}
    for speaker, utterances in table.items():
        if not utterances:
            raise KaldiEvError(f"{name}: speaker '{speaker}' has no utterances")
        for utterance in utterances:
            if utterance in owner:
                raise KaldiEvError(
                    f"{name}: '{utterance}' is listed under '{owner[utterance]}' and again under "
                    f"'{speaker}'; is this utt2spk in place of spk2utt?"
                )
            owner[utterance] = speaker
    return table


def parse_integers(text: str, where: object) -> list[int]:
    """The unsigned integers in `text`, separated by colons, commas or spaces."""
    words = re.findall(r"[^:,\s]+", text)
    for word in words:
        if not re.fullmatch(r"[0-9]{1,9}", word):
            raise KaldiEvError(f"{where}: expected whole numbers such as 1:2:3, found '{word}'")
    return [int(word) for word in words]


def read_integer_file(path: Path) -> list[int]:
    """All the whole numbers in a file such as `silence.csl` or `num_jobs`."""
    return parse_integers(" ".join(line for _, line in read_lines(path)), path)


def read_symbols(path: Path) -> dict[int, str]:
    """The symbols of a table such as words.txt, by number."""
    return {parse_integers(number + " 0", path)[0]: symbol for symbol, number in read_pairs(path).items()}


def read_options(path: Path) -> dict[str, str]:
    """The options in a file such as `cmvn_opts`, as `parse_options` gives them. No shell is run."""
    return parse_options(read_lines(path), path)


def parse_options(lines: list[tuple[int, str]], path: Path) -> dict[str, str]:
    """The values in `lines` by name, such as "max-active" for either `--max-active=2` or `max_active=2`."""
    options = {}
    for number, line in lines:
        line = re.sub(r"(^|\s)#.*", "", line)
        for item in re.findall(r"""(?:[^\s"';]|"[^"]*"|'[^']*')+""", line):
            match = re.fullmatch(r"--([\w-]+)(?:=(.*))?|([\w-]+)=(.*)", item)
            if not match:
                raise KaldiEvError(f"{path}, line {number}: expected --name=value, found '{item}'")
            name, value = (match[1], match[2]) if match[1] else (match[3], match[4])
            options[name.replace("_", "-")] = "true" if value is None else value.strip("\"'")
    return options


def encode_lines(rows: Iterable[Iterable[object]]) -> bytes:
    """The bytes of a text file with a line for each row, whose items are joined by spaces."""
    return to_bytes("".join(" ".join(map(str, row)) + "\n" for row in rows))


def encode_lists(table: Mapping[str, list[str]]) -> bytes:
    """The bytes of a file such as `text` or `spk2utt`: a line for each key and its words, sorted by key."""
    return encode_lines([key, *words] for key, words in by_key(table).items())


def encode_configs(configs: Mapping[str, Mapping[str, object]]) -> dict[str, bytes]:
    """The bytes of config files for Kaldi's programs, by name, from each one's options."""
    return {name: encode_lines([f"--{key}={value}"] for key, value in each.items()) for name, each in configs.items()}


def read_phones(path: Path) -> dict[int, str]:
    """The names in a phones.txt by number, with <eps> but without its disambiguation symbols."""
    return {number: name for number, name in read_symbols(path).items() if name[0] != "#"}
