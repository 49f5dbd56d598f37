#!/usr/bin/env python3
"""Measures `kaldi-ev transcribe` on AN4's test audio, against Kaldi's features, word times and scripts.

Usage: egs/experiments/transcribing.py egs/an4/s5 <part>...
  features  the largest difference from Kaldi's features, with and without pitch
  formats   word errors in several formats and rates, and word times against steps/get_ctm.sh
  hour      time and memory on six minutes and on an hour in one file, which needs an idle machine
The recipe's run.sh must have run, and sox must be able to write MP3. egs/experiments/report.py makes the tables.
"""

from __future__ import annotations

import difflib
import sys
from collections.abc import Iterator
from pathlib import Path

import kaldiio
import numpy as np
import soundfile
from bench import Row, enter_recipe, keep, run
from hypotheses import Run

from kaldi_ev import Recogniser, Transcript
from kaldi_ev.audio.extractor import Extractor
from kaldi_ev.files.text import read_keyed, read_lists, read_options

WORK, LM_WEIGHT, SYSTEM = Path("exp/transcribing"), 20, ("exp/tri3_ev", "exp/tri3/graph")
FORMATS = {  # the name, and sox's options and extension
    "wav": ("WAV, 16 kHz, 16 bits", "", "wav"),
    "float": ("WAV, 48 kHz, floating point, stereo", "-r 48000 -e float -c 2", "wav"),
    "flac": ("FLAC, 44.1 kHz, 24 bits", "-r 44100 -b 24", "flac"),
    "mp3": ("MP3, 44.1 kHz, by libsndfile", "-r 44100", "wav"),
    "bare-mp3": ("MP3, 44.1 kHz, by sox", "-r 44100 -C 128", "mp3"),
    "ogg": ("Ogg Vorbis, 22.05 kHz", "-r 22050", "ogg"),
}
_COMMAND = "egs/experiments/transcribing.py egs/an4/s5 formats"


def converted(name: str) -> Path:
    """A folder with the test set in one of the FORMATS."""
    folder, (_, options, extension) = WORK / name, FORMATS[name]
    if not folder.exists():
        entries = read_keyed("data/test/wav.scp").items()
        lines = (f"{source} sox -R -t wav - {options} {folder}/{key}.{extension}" for key, source in entries)
        run("\n".join([f"mkdir -p {folder}", *lines]))
        for path in list(folder.iterdir()) * (name == "mp3"):
            soundfile.write(path.with_suffix(".mp3"), *soundfile.read(path))
            path.unlink()
    return folder


def features() -> Iterator[Row]:
    """The share of the frames within 1e-3 of Kaldi's, and the largest difference, with no dither on either side."""
    mfcc, noise = read_options(Path("conf/mfcc.conf")) | {"dither": "0"}, "delta-pitch-noise-stddev"
    audio, cepstra = "scp:data/test/wav.scp", "compute-mfcc-feats --config=conf/mfcc.conf --dither=0"
    pitch = f"compute-kaldi-pitch-feats {audio} ark:- | process-kaldi-pitch-feats --{noise}=0 ark:- ark:-"
    for title, configs, command in (
        ("MFCCs", {"mfcc.conf": mfcc}, f"{cepstra} {audio} ark:-"),
        ("filter banks", {"fbank.conf": {"dither": "0"}}, f"compute-fbank-feats --dither=0 {audio} ark:-"),
        (
            "MFCCs and pitch",
            {"mfcc.conf": mfcc, "pitch.conf": {noise: "0"}},
            f"paste-feats --length-tolerance=2 'ark:{cepstra} {audio} ark:- |' 'ark:{pitch} |' ark:-",
        ),
    ):
        folder, extractor, gaps = converted("wav"), Extractor(configs, title), []
        run(f"{command} >{WORK}/kaldi.ark")
        for key, theirs in kaldiio.load_ark(f"{WORK}/kaldi.ark"):
            samples, _ = soundfile.read(folder / f"{key}.wav", dtype="int16")
            gaps += np.abs(extractor(samples.astype(np.float32)) - theirs).max(axis=1).tolist()
        yield title, f"{100 * np.mean(np.array(gaps) < 1e-3):.1f}", f"{max(gaps):.2g}"


def _time_gaps(results: list[Transcript], ctm: Path) -> list[float]:
    """For each of our words that the `ctm` has too, how far its start and its end are from those there."""
    theirs: dict[str, list[tuple[str, float, float]]] = {}
    for key, _, start, length, word in map(str.split, ctm.read_text().splitlines()):
        theirs.setdefault(key, []).append((word, float(start), float(start) + float(length)))
    gaps = []
    for result in results:
        others = theirs.get(result.name, [])
        matcher = difflib.SequenceMatcher(None, result.text.split(), [word for word, *_ in others], autojunk=False)
        for ours, other, size in matcher.get_matching_blocks():
            for word, (_, start, end) in zip(result.words[ours:], others[other : other + size], strict=False):
                gaps += [abs(word.start - start), abs(word.end - end)]
    return gaps


def formats() -> Iterator[Row]:
    """Store the decodes. Yields each format's share of word times within 20 ms of steps/get_ctm.sh."""
    recogniser, text = Recogniser.load(*SYSTEM, acwt=1 / LM_WEIGHT), read_lists("data/test/text")
    on_features = recogniser.decode_dir("data/test_cold", WORK / "decode")
    Run.scored(_COMMAND, text, on_features).save("an4", "transcribing.decode")
    lattices, weights = "exp/tri3_ev/transcribing", f"--min-lmwt {LM_WEIGHT} --max-lmwt {LM_WEIGHT}"
    run(f"""steps_ev/decode_ev.sh --nj 1 --skip-scoring true exp/tri3/graph data/test_cold {lattices}
        steps/get_ctm.sh {weights} data/test_cold data/lang {lattices}""")
    for name in FORMATS:
        results = list(recogniser.transcribe_all(converted(name)))
        found = {each.name: each.text.split() for each in results}
        Run.scored(_COMMAND, text, found).save("an4", f"transcribing.{name}")
        gaps = np.array(_time_gaps(results, Path(f"{lattices}/score_{LM_WEIGHT}/test_cold.ctm")))
        yield name, f"{100 * np.mean(gaps < 0.0205):.1f}"


def hour() -> Iterator[Row]:
    """The CPU seconds and megabytes of each side, on the test set as one file, and on that ten times over."""
    clips, text = sorted(converted("wav").iterdir()), read_lists("data/test/text")
    for times in (1, 10):
        data, said = WORK / f"long{times}", [word for clip in clips for word in text[clip.stem]] * times
        run(f"""rm -rf {data}; mkdir -p {data}; sox {" ".join(map(str, clips * times))} {data}.wav
            echo "all {data}.wav" >{data}/wav.scp; echo all all | tee {data}/utt2spk >{data}/spk2utt""")
        ours = run(f"kaldi-ev transcribe --acwt={1 / LM_WEIGHT} {' '.join(SYSTEM)} {data}.wav")
        theirs = run(f"""steps/make_mfcc.sh --nj 1 {data}; steps/compute_cmvn_stats.sh {data}
            steps/decode_fmllr.sh --nj 1 --skip-scoring true exp/tri3/graph {data} exp/tri3/transcribing""")
        rate = Run.scored("", {"all": said}, {"all": ours.output.split()[1:]}).score.rate
        costs = (f"{value:.1f}" for cost in (ours, theirs) for value in (cost.cpu, cost.megabytes))
        yield f"{soundfile.info(f'{data}.wav').duration:.0f}", *costs, f"{rate:.2f}"


PARTS = {each.__name__: each for each in (features, formats, hour)}


def main(folder: str, *names: str) -> None:
    enter_recipe(folder)
    for name in names:
        keep(f"transcribing-{name}", PARTS[name]())


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[2:] and set(sys.argv[2:]) <= PARTS.keys() else sys.exit(__doc__)
