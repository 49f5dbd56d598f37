"""The data directory as the recipe scripts need it: checked, and copied clean."""

import contextlib
import logging
import os
from enum import Enum
from pathlib import Path

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.paths import present
from kaldi_ev.files.text import encode_lines, read_lists, read_symbols
from kaldi_ev.kaldi.data_dir import DataDir
from kaldi_ev.kaldi.lang_dir import check_words
from kaldi_ev.recipe.splits import split_copy

log = logging.getLogger(__name__)


class TextUse(Enum):
    """What a script needs the transcripts for."""

    ALIGN = "align"
    SCORE = "score"
    NONE = "none"


def check_text(data: DataDir, words: Path) -> None:
    """Warn if the transcripts are unreadable, if over half are empty, or if over 10% of their words are not in `words`.

    `words` is a words.txt. None of that is an error: Kaldi's scripts decode whatever `text` holds, and aligning reads
    it again.
    """
    try:
        if text := data.text():
            check_words(text, data.path / "text", read_symbols(words).values(), words)
    except KaldiEvError as error:
        log.warning("%s", error)


def prepare_data(data_dir: Path, work: Path, text_use: TextUse, jobs: int | None, leave_split: bool) -> None:
    """Write `work`/data: clean copies of utt2spk, spk2utt, feats.scp and cmvn.scp, and of `text` for aligning.

    With `jobs`, `split_copy` splits it, and with `leave_split` may split `data_dir` too. That needs the recipe as the
    working directory. For scoring, if Kaldi's scorer would misread `text`, `work`/score/<name of data_dir> is made,
    with a clean `text` and links to the other files. Faults of the lists pass in silence here, since checking the step
    has warned of them.
    """
    logging.getLogger("kaldi_ev").setLevel(logging.ERROR)
    data = DataDir.load(data_dir)
    _copy_for_jobs(data, work / "data", text_use is TextUse.ALIGN)
    logging.getLogger("kaldi_ev").setLevel(logging.INFO)
    if jobs:
        split_copy(data, work / "data", jobs, leave_split)
    if text_use is TextUse.SCORE:
        _copy_for_scoring(data, work / "score")


def _copy_for_jobs(data: DataDir, copy: Path, with_text: bool) -> None:
    """Write the clean lists. utt2spk keeps its order, by which Kaldi's splitter gives speakers to jobs."""
    names = ["spk2utt", "feats.scp", "cmvn.scp", *(["text"] if with_text else [])]
    with Outputs() as outputs:
        outputs.put(copy / "utt2spk", encode_lines((utt, data.utt2spk[utt]) for utt in data.order))
        for name in names:
            if name == "spk2utt" or present(data.path / name):
                outputs.put(copy / name, data.cleaned(name))


def _copy_for_scoring(data: DataDir, folder: Path) -> None:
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
