"""The recordings in a user's folder, with their speakers and the transcripts beside them."""

from __future__ import annotations

import logging
import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.paths import present
from kaldi_ev.files.source import to_text
from kaldi_ev.files.text import read_lines, split_words

log = logging.getLogger(__name__)
# The last six are listed so that each such file is named as one that we cannot read.
_AUDIO = re.compile(r"\.(wav|flac|mp3|ogg|oga|opus|aiff?|au|caf|sph|w64|m4a|mp4|aac|wma|webm|amr)", re.IGNORECASE)
_TRANSCRIPTS = ".txt", ".lab", ".TXT", ".LAB"


class Recording(NamedTuple):
    """A file of audio. `within` is its path from the folder that the user named."""

    path: Path
    within: Path

    def transcript(self) -> list[str] | None:
        """The words of the .txt or .lab file of the same name, or None if there is none."""
        for path in filter(present, map(self.path.with_suffix, _TRANSCRIPTS)):
            return [word for _, line in read_lines(path) for word in split_words(line)]
        return None


def recordings_in(path: Path) -> list[Recording]:
    """The file `path`; or the files of audio in the folder `path` and below it, in the order of their names."""
    if not present(path):
        raise KaldiEvError(f"{path} does not exist")
    if not path.is_dir():
        return [Recording(path, Path(path.name))]
    files, seen = [], set()
    for folder, inner, names in os.walk(path, followlinks=True):
        seen.add(os.path.realpath(folder))
        inner[:] = [name for name in inner if name[0] != "." and os.path.realpath(f"{folder}/{name}") not in seen]
        files += [Path(folder, name) for name in names if name[0] != "."]
    found = [Recording(file, file.relative_to(path)) for file in sorted(files) if _AUDIO.fullmatch(file.suffix)]
    if not found:
        raise KaldiEvError(f"{path} holds no recordings, such as files whose names end in .wav, .flac, .mp3 or .ogg")
    stems = {each.path.with_suffix("") for each in found}
    if others := [str(file) for file in sorted(files) if file.with_suffix("") not in stems]:
        log.info("passing over %d files whose names are not those of audio: %s", len(others), ", ".join(others[:5]))
    return found


def names_of(recordings: Sequence[Recording]) -> list[str]:
    """Each file's name without its extension. Where several share one, they get as much more as tells them apart."""
    paths = [Path(os.path.abspath(each.path)) for each in recordings]
    names = [path.stem for path in paths]
    stems = Counter(path.with_suffix("") for path in set(paths))
    wholes = [path if stems[path.with_suffix("")] > 1 else path.with_suffix("") for path in paths]
    for depth in range(1, max((len(path.parts) for path in paths), default=0)):
        holders = Counter(name for name, _ in set(zip(names, paths, strict=True)))
        pairs = zip(names, wholes, strict=True)
        names = ["/".join(whole.parts[1:][-depth:]) if holders[name] > 1 else name for name, whole in pairs]
    return [to_text(os.fsencode(name)) for name in names]


def as_key(name: object) -> str:
    """A name as Kaldi can take it for a key: with underscores for its spaces and control characters."""
    return re.sub(r"[\s\x00-\x1f\x7f]", "_", to_text(os.fsencode(str(name))))


def by_utterance(path: Path) -> dict[str, tuple[str, Recording]]:
    """The speaker and the recording of each utterance in `path`, by key.

    Each folder inside `path` is a speaker. Recordings that lie in `path` itself are of a speaker of its name.
    """
    recordings, table = recordings_in(path), {}
    own = Path(os.path.abspath(path)).name if path.is_dir() else path.stem
    has_folders = any(each.within.parent.name for each in recordings)
    for each in recordings:
        parts = each.within.with_suffix("").parts
        speaker, prefix = (parts[0], ()) if parts[1:] else (own, (own,) * has_folders)
        key = as_key("-".join([*prefix, *parts]))
        while key in table:
            key += each.path.suffix
        table[key] = as_key(speaker), each
    return table
