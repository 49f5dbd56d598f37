"""The data directory as the recipe scripts need it: checked, and copied clean."""

from __future__ import annotations

import contextlib
import logging
import os
from pathlib import Path

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.paths import present
from kaldi_ev.files.text import encode_lines, read_lists, read_symbols
from kaldi_ev.kaldi.data_dir import DataDir
from kaldi_ev.kaldi.lang_dir import check_words

log = logging.getLogger(__name__)


def check_text(data: DataDir, words: Path) -> None:
    """Only warns. Kaldi's scripts decode whatever `text` holds, and aligning reads it again."""
    try:
        if text := data.text():
            check_words(text, data.path / "text", read_symbols(words).values(), words)
    except KaldiEvError as error:
        log.warning("%s", error)


def copy_for_jobs(data: DataDir, copy: Path, with_text: bool) -> None:
    """utt2spk keeps its order, by which Kaldi's splitter gives speakers to jobs here and in every later stage."""
    with Outputs() as outputs:
        outputs.put(copy / "utt2spk", encode_lines((utt, data.utt2spk[utt]) for utt in data.order))
        for name in ("spk2utt", "feats.scp", "cmvn.scp", "text")[: 3 + with_text]:
            if name == "spk2utt" or present(data.path / name):
                outputs.put(copy / name, data.cleaned(name))


def copy_for_scoring(data: DataDir, folder: Path) -> None:
    """If Kaldi's scorer would misread `text`, make a twin of the data directory in `folder` with a clean one."""
    with contextlib.suppress(KaldiEvError, OSError):
        as_kaldi = [words for line in (data.path / "text").read_bytes().split(b"\n") if (words := line.split())]
        rows = [[utt, *words] for utt, words in read_lists(data.path / "text").items()]
        if as_kaldi != [line.split() for line in encode_lines(rows).splitlines()]:
            twin = folder / Path(os.path.abspath(data.path)).name
            twin.mkdir(parents=True)
            (twin / "text").write_bytes(encode_lines(rows))
            for path in data.path.absolute().iterdir():
                if path.name != "text":
                    (twin / path.name).symlink_to(path)
