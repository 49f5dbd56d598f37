"""The times of the words and the phones in an alignment directory, by recording."""

import logging
import re
from collections.abc import Iterator
from pathlib import Path

from kaldi_ev.audio.timed_words import Word, textgrid, tiers_by_speaker
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.paths import present, require
from kaldi_ev.files.text import read_lines, read_lists, read_phones
from kaldi_ev.kaldi.data_dir import DataDir
from kaldi_ev.kaldi.model_dir import job_files, load_models
from kaldi_ev.pipeline.aligner import Aligner, word_frames
from kaldi_ev.pipeline.speech_input import Segment, by_recording, read_segments
from kaldi_ev.tables.posterior_tables import read_alignment
from kaldi_ev.tables.table_reader import Table
from kaldi_ev.util.progress import progress

log = logging.getLogger(__name__)


def textgrids(data_dir: Path, lang: Path, ali_dir: Path) -> Iterator[tuple[str, str]]:
    """Yield the name of each recording that has an aligned utterance, and a TextGrid of its words and phones."""
    data, model = DataDir.load(data_dir), load_models(ali_dir)[1]
    aligner, text = Aligner(ali_dir, model, lang), read_lists(require(data_dir, "text", "transcribed"))
    lexicon, names = aligner.lexicon, read_phones(require(lang, "phones.txt", "a lang directory"))
    numbers = {word: number for number, word in lexicon.words.items()}
    segments = read_segments(data_dir) if present(data_dir / "segments") else {}
    frame_seconds = _frame_seconds(data_dir / "frame_shift")
    in_recording = by_recording(data.utt2spk, segments)

    with Table(job_files(ali_dir, "ali.JOB.gz"), read_alignment, wanted=data.utt2spk) as alignments:
        for recording, utterances in progress(in_recording.items(), len(in_recording), "recordings"):
            words, phones, seconds = list[Word](), list[Word](), 0.0
            for utt in utterances:
                if not (alignment := alignments.take(utt)) or not alignment.num_frames or utt not in text:
                    log.warning("'%s' has no alignment or no transcript, and is left out", utt)
                    continue
                if not 0 < alignment.label.min() <= alignment.label.max() <= model.transitions.num_ids:
                    raise KaldiEvError(f"{alignments.name}, entry '{utt}': these are not this model's transition-ids")
                said = [numbers.get(word, lexicon.unknown_word or 0) for word in text[utt]]
                spans = aligner.spans(said, model.transitions.ids.pdf[alignment.label])
                start, speaker = segments.get(utt, Segment(utt)).start, data.utt2spk[utt]
                labelled = (
                    (words, zip(text[utt], word_frames(spans, len(said)), strict=True)),
                    (phones, ((_plain(names[s.unit.phone]), s[1:]) for s in spans if s.unit.word is not None)),
                )
                for tier, entries in labelled:
                    for label, frames in entries:
                        first, last = (round(start + frame * frame_seconds, 4) for frame in frames)
                        tier.append(Word(label, first, last, speaker))
                seconds = max(seconds, round(start + alignment.num_frames * frame_seconds, 4))
            if seconds:
                tiers = tiers_by_speaker("words", words) | tiers_by_speaker("phones", phones)
                yield recording, textgrid(tiers, seconds)


def _frame_seconds(path: Path) -> float:
    """The value in a data directory's file frame_shift, or the usual one."""
    text = "".join(line for _, line in read_lines(path)) if present(path) else "0.01"
    if not re.fullmatch(r"0?\.0*[1-9]\d*", text):
        raise KaldiEvError(f"{path} must hold the seconds from one frame to the next, such as 0.01")
    return float(text)


def _plain(phone: str) -> str:
    """A phone's name without its position in the word."""
    return re.sub(r"_[BEIS]$", "", phone)
