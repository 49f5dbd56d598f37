"""Writing a whole data directory from another, in the form that utils/validate_data_dir.sh accepts."""

import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path

from kaldi_ev.files.outputs import writing
from kaldi_ev.files.ownership import OutputFolder
from kaldi_ev.files.paths import present
from kaldi_ev.files.text import by_key, encode_lines, encode_lists, read_keyed, split_words
from kaldi_ev.kaldi.data_dir import ARCHIVE, DataDir
from kaldi_ev.tables.table_writer import encode_indexed

ORIGINAL_NAMES = "utt2original"
_BY_UTTERANCE = ("feats.scp", "vad.scp", "text", "segments", "utt2*")
_BY_RECORDING = ("wav.scp", "reco2*")
_BY_SPEAKER = ("spk2*",)
_UNCHANGED = ("frame_shift", "stm", "glm")
_FEATURE_OPTIONS = ("conf/*",)


def write_regrouped(data: DataDir, target: OutputFolder) -> None:
    """Write the directory `data.path` into `target`, with the speakers and the CMVN statistics that `data` holds.

    Kaldi needs the utterances to sort as their speakers do, so each name gets its speaker's in front.
    """
    names = {utt: f"{speaker}-{utt}" for utt, speaker in data.utt2spk.items()}
    files = {name: (data.path / name).read_bytes() for name in _matching(data.path, _FEATURE_OPTIONS)}
    files[ORIGINAL_NAMES] = _renamed({utt: utt for utt in names}, names)
    if data.source:  # the features were made for this run, so they come along
        with writing(target.path / ARCHIVE):
            shutil.copyfile(data.path / ARCHIVE, target.stage(ARCHIVE))
        offsets = {utt: place.rpartition(":")[2] for utt, place in read_keyed(data.path / "feats.scp").items()}
        archive = target.path.absolute() / ARCHIVE
        files["feats.scp"] = _renamed({utt: f"{archive}:{offset}" for utt, offset in offsets.items()}, names)
    _write(_lists(data, names, target) | files, target)


def write_with_features(data: DataDir, tables: Mapping[str, Mapping[str, str]], target: OutputFolder) -> None:
    """Write the directory `data.path` into `target`, with new `tables` by utterance and the CMVN that `data` holds."""
    names, speakers = ({key: key for key in keys} for keys in (data.utt2spk, data.speakers()))
    files = {name: _renamed(read_keyed(data.path / name), speakers) for name in _matching(data.path, _BY_SPEAKER)}
    files |= _lists(data, names, target) | {name: _renamed(table, names) for name, table in tables.items()}
    _write(files, target)


def _lists(data: DataDir, names: Mapping[str, str], target: OutputFolder) -> dict[str, bytes]:
    """The contents of the new directory's files, for the utterances that have new `names`, under those names."""
    recordings = names
    if present(data.path / "segments"):
        used = (split_words(line)[:1] for utt, line in read_keyed(data.path / "segments").items() if utt in names)
        recordings = {recording: recording for words in used for recording in words}
    files = {name: (data.path / name).read_bytes() for name in _matching(data.path, _UNCHANGED)}
    for patterns, new_keys in ((_BY_UTTERANCE, names), (_BY_RECORDING, recordings)):
        files |= {name: _renamed(read_keyed(data.path / name), new_keys) for name in _matching(data.path, patterns)}
    files["utt2spk"] = _renamed(data.utt2spk, names)
    files["spk2utt"] = encode_lists({name: [names[utt] for utt in utts] for name, utts in data.speakers().items()})
    archive = target.path.absolute() / "cmvn.ark"  # absolute, as Kaldi's scripts name it
    files["cmvn.ark"], files["cmvn.scp"] = encode_indexed(by_key(data.cmvn or {}), archive)
    return files


def _write(files: Mapping[str, bytes], target: OutputFolder) -> None:
    """Put the `files` into `target`, and drop its other lists, which are of earlier data."""
    for name, contents in files.items():
        target.put(name, contents)
    kinds = _BY_UTTERANCE + _BY_RECORDING + _BY_SPEAKER + _UNCHANGED + _FEATURE_OPTIONS
    for name in {*_matching(target.path, kinds)} - files.keys():
        target.clear(name)


def _matching(folder: Path, patterns: tuple[str, ...]) -> Iterator[str]:
    """The names of the files in `folder` that match. A backup such as utt2spk.bak does not."""
    for path in (path for pattern in patterns for path in sorted(folder.glob(pattern))):
        is_backup = path.name.startswith(("utt2", "reco2", "spk2")) and not path.name.isidentifier()
        if present(path) and path.is_file() and not is_backup:
            yield str(path.relative_to(folder))


def _renamed(table: Mapping[str, str], new_keys: Mapping[str, str]) -> bytes:
    """The lines of `table` that have a new key, under that key and sorted by it."""
    renamed = by_key({new_keys[key]: rest for key, rest in table.items() if key in new_keys})
    return encode_lines(filter(None, line) for line in renamed.items())
