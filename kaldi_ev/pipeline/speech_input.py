"""Speech in any form that a user has it, as a data directory with features."""

from __future__ import annotations

import contextlib
import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from kaldi_ev.audio.extractor import Extractor
from kaldi_ev.audio.folders import by_utterance
from kaldi_ev.audio.pauses import trimmed
from kaldi_ev.audio.sound import BadAudioError, SoundReader
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.paths import present
from kaldi_ev.files.source import to_bytes, to_text
from kaldi_ev.files.text import by_key, encode_configs, encode_lines, encode_lists, read_keyed, read_lists
from kaldi_ev.kaldi.data_dir import ARCHIVE, DataDir, listed_speakers
from kaldi_ev.pipeline.front_end import FrontEnd
from kaldi_ev.tables.table_writer import TableWriter
from kaldi_ev.util.arrays import Array
from kaldi_ev.util.progress import progress

_MADE_ANEW = ("cmvn.scp", "conf", ARCHIVE)


class Segment(NamedTuple):
    """An utterance's place in a `recording`, in seconds. An `end` of None is the recording's own."""

    recording: str
    start: float = 0.0
    end: float | None = None
    channel: int | None = None


def is_data_dir(path: Path) -> bool:
    """Whether `path` is a data directory of Kaldi's, and not a folder of recordings or one of them."""
    return any(present(path / name) for name in ("feats.scp", "wav.scp", "utt2spk"))


@contextlib.contextmanager
def open_speech(path: Path, front: FrontEnd, trims: bool = False) -> Iterator[DataDir]:
    """A context with the speech at `path`: a data directory, with features or with only wav.scp, or recordings.

    With `trims`, audio loses its long digital silences, and so its frames no longer tell the time.
    """
    if is_data_dir(path) and (present(path / "feats.scp") or not present(path / "wav.scp")):
        yield DataDir.load(path)
        return
    with tempfile.TemporaryDirectory() as scratch:
        if is_data_dir(path):
            for each in path.absolute().iterdir():
                if each.name not in _MADE_ANEW:
                    Path(scratch, each.name).symlink_to(each)
        else:
            list_recordings(path, Path(scratch))
        yield replace(_with_features(Path(scratch), front, path, trims), source=path)


def list_recordings(path: Path, folder: Path) -> None:
    """Write wav.scp, utt2spk and any text of the recordings at `path` into `folder`."""
    table = by_key(by_utterance(path))
    places = {key: to_text(os.fsencode(each.path.absolute())) for key, (_, each) in table.items()}
    for place in places.values():
        if "\n" in place or "\r" in place or not Path(place).suffix[1:].isalnum():
            raise KaldiEvError(f"a wav.scp cannot hold the path {place!r}; rename that file")
    (folder / "wav.scp").write_bytes(encode_lines(places.items()))
    (folder / "utt2spk").write_bytes(encode_lines((key, speaker) for key, (speaker, _) in table.items()))
    if text := {key: words for key, (_, each) in table.items() if (words := each.transcript()) is not None}:
        (folder / "text").write_bytes(encode_lists(text))


def read_segments(folder: Path) -> dict[str, Segment]:
    """Where each utterance of a data directory with a wav.scp is."""
    if not present(folder / "segments"):
        return {key: Segment(key) for key in read_keyed(folder / "wav.scp")}
    segments = {}
    for key, fields in read_lists(folder / "segments").items():
        try:
            (start, end), channel = map(float, fields[1:3]), [int(each) for each in fields[3:]]
            if not (0 <= start < 1e9 and (end == -1 or 0 <= end < 1e9) and min(channel, default=0) >= 0):
                raise ValueError(fields)
            segments[key] = Segment(fields[0], start, None if end == -1 else end, *channel)
        except (ValueError, TypeError):
            raise KaldiEvError(f"{folder / 'segments'}: '{key}' needs a recording, a start and an end") from None
    return segments


def by_recording(utterances: Iterable[str], segments: Mapping[str, Segment]) -> dict[str, list[str]]:
    """The `utterances` of each recording. One that `segments` lacks is a recording of its own."""
    grouped: dict[str, list[str]] = {}
    for utt in utterances:
        grouped.setdefault(segments.get(utt, Segment(utt)).recording, []).append(utt)
    return grouped


def raw_features(
    folder: Path, utterances: Iterable[str], reader: SoundReader, extractor: Extractor, trims: bool = False
) -> Iterator[tuple[str, Array | str]]:
    """Yield these utterances of a data directory, each with its raw features or with the reason why it has none."""
    places, segments = read_keyed(folder / "wav.scp"), read_segments(folder)
    in_recording: dict[tuple[str, int | None], dict[str, Segment]] = {}
    for key in utterances:
        if (segment := segments.get(key)) and places.get(segment.recording):
            in_recording.setdefault((segment.recording, segment.channel), {})[key] = segment
        else:
            yield key, "wav.scp has no audio for it"
    for (recording, channel), own in progress(in_recording.items(), len(in_recording), "recordings read"):
        place = os.fsdecode(to_bytes(places[recording]))
        try:
            yield from _of_segments(reader.whole(place, channel), own, extractor, trims).items()
        except BadAudioError as error:
            yield from ((key, f"{place}: {error}") for key in own)


def _of_segments(
    samples: Array, segments: Mapping[str, Segment], extractor: Extractor, trims: bool
) -> dict[str, Array | str]:
    found: dict[str, Array | str] = {}
    for key, (_, start, end, _) in segments.items():
        own = samples[int(start * extractor.rate) : None if end is None else int(end * extractor.rate)]
        raw = extractor(trimmed(own, extractor.rate, extractor.shift) if trims else own)
        is_late = start * extractor.rate >= len(samples)
        found[key] = raw if len(raw) else "it starts after its recording's end" if is_late else "it is under one frame"
    return found


def _with_features(folder: Path, front: FrontEnd, name: Path, trims: bool) -> DataDir:
    """Make the features of the data directory `folder` in it."""
    extractor, utt2spk = front.extractor, listed_speakers(folder, read_segments(folder))[1]
    cmvn: dict[str, Array] = {}
    faults = {}
    with Outputs() as outputs:
        writer = TableWriter(f"ark,scp:{folder}/{ARCHIVE},{folder}/feats.scp", outputs)
        for key, raw in raw_features(folder, utt2spk, front.reader, extractor, trims):
            if isinstance(raw, str):
                faults[key] = raw
            else:
                writer.write_floats(key, raw)
                cmvn[utt2spk[key]] = cmvn.get(utt2spk[key], 0) + front.cmvn([raw])
        for config, contents in encode_configs(extractor.configs).items():
            outputs.put(folder / "conf" / config, contents)
    if not cmvn:
        raise KaldiEvError(": ".join([f"{name} has no usable audio", *list(faults.values())[:1]]))
    return DataDir(folder, by_key(utt2spk), list(utt2spk), cmvn, faults=faults)
