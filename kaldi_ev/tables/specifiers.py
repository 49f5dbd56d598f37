"""Kaldi's rspecifiers and wspecifiers, such as `ark,s,cs:-` and `ark,scp:a.ark,a.scp`."""

from dataclasses import dataclass
from pathlib import Path

from kaldi_ev.errors import KaldiEvError

# Only p and s change what a reader does.
_READ_FLAGS = {"b", "t", "o", "no", "p", "np", "s", "ns", "cs", "ncs", "bg"}
_WRITE_FLAGS = {"b", "t", "f", "nf", "p"}


@dataclass(frozen=True)
class ReadSpec:
    """A parsed rspecifier. `script` is scp, `permissive` the flag p, and `sorted` the flag s."""

    name: str | Path
    script: bool = False
    permissive: bool = False
    sorted: bool = False


@dataclass(frozen=True)
class WriteSpec:
    """A parsed wspecifier: the wxfilename of the archive, the name of the script file, or both."""

    archive: str | None
    script: str | None
    binary: bool


def _split(text: str, flags: set[str], role: str) -> tuple[list[str], list[str], str]:
    """Split a specifier into its kinds (ark, scp), all its words before the colon, and the rest."""
    head, colon, name = text.partition(":")
    words = [word.strip() for word in head.split(",")]
    kinds = [word for word in words if word in ("ark", "scp")]
    if not colon or not kinds:
        kind = "scp" if text.endswith(".scp") else "ark"
        raise KaldiEvError(f"'{text}' is not {role}: write '{kind}:{text}' if it is a table")
    for word in words:
        if word not in flags and word not in kinds:
            raise KaldiEvError(f"'{text}' is not {role}: '{word}' is none of {', '.join(sorted(flags))}")
    return kinds, words, name


def parse_rspecifier(text: str) -> ReadSpec:
    """Parse an rspecifier such as `ark,s,cs:-`."""
    kinds, words, name = _split(text, _READ_FLAGS, "an rspecifier")
    if len(kinds) > 1:
        raise KaldiEvError(f"'{text}' is not an rspecifier: it must be either ark or scp")
    return ReadSpec(name, kinds == ["scp"], "p" in words and "np" not in words, "s" in words and "ns" not in words)


def parse_wspecifier(text: str) -> WriteSpec:
    """Parse a wspecifier such as `ark,scp:a.ark,a.scp`."""
    kinds, words, name = _split(text, _WRITE_FLAGS, "a wspecifier")
    binary = "t" not in words
    if kinds == ["ark"]:
        return WriteSpec(name, None, binary)
    if kinds == ["scp"]:
        return WriteSpec(None, name, binary)
    archive, comma, script = name.partition(",")
    if kinds != ["ark", "scp"] or not comma:
        raise KaldiEvError(f"'{text}' is not a wspecifier: two files are written as ark,scp:a.ark,a.scp")
    return WriteSpec(archive, script, binary)
