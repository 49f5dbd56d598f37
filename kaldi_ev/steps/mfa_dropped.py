"""Which utterances Kaldi's scripts made no features for, and why.

Their jobs pass over bad audio, and their logs seldom say whose error it was. So each such utterance is tried alone.
"""

import logging
import re
import subprocess
import tempfile
from pathlib import Path

from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.paths import present
from kaldi_ev.files.source import to_text
from kaldi_ev.files.text import encode_lines, read_keyed, split_words

log = logging.getLogger(__name__)
_MOST_SHOWN = 50
_KALDI_MESSAGE = re.compile(r"^(?:ERROR|WARNING|ASSERTION_FAILED) \(\S+\) (.*)")
_PROGRAMS = {"mfcc.conf": "compute-mfcc-feats", "pitch.conf": "compute-kaldi-pitch-feats"}


def report_dropped(folder: Path) -> dict[str, str]:
    """Why each utterance of `folder`/data without features has none, as also shown and written to dropped.txt."""
    data = folder / "data"
    job_lists = sorted(data.glob("data/raw_mfcc_*.scp"))
    if not job_lists:
        return {}
    done = {utterance for path in job_lists for utterance in read_keyed(path)}
    frames = _table(data / "utt2num_frames")
    recordings = read_keyed(data / "wav.scp")
    segments = _table(data / "segments")
    utterances = read_keyed(data / "utt2spk")

    causes = {}
    bystanders = {}
    for utterance in utterances:
        segment = segments.get(utterance)
        recording = split_words(segment)[0] if segment else utterance
        audio = recordings.get(recording, "")
        if frames.get(utterance) == "0":
            causes[utterance] = f"({audio}): it is shorter than one frame"
        elif utterance in done:
            continue
        elif cause := _failure_alone(utterance, segment, recording, audio, folder / "conf"):
            causes[utterance] = f"({audio}): {cause}"
        else:
            bystanders[utterance] = f"({audio}): it can be read alone, but its job failed; see {folder}/log"
    if dropped := causes | bystanders:
        with Outputs() as outputs:
            outputs.put(folder / "dropped.txt", encode_lines(dropped.items()))
        for utterance, cause in list(dropped.items())[:_MOST_SHOWN]:
            log.warning("no features for %s %s", utterance, cause)
        log.warning("%d of %d utterances were dropped; see %s/dropped.txt", len(dropped), len(utterances), folder)
    return dropped


def _table(path: Path) -> dict[str, str]:
    return read_keyed(path) if present(path) else {}


def _failure_alone(utterance: str, segment: str | None, recording: str, audio: str, conf: Path) -> str | None:
    """What Kaldi's programs say when they fail on one utterance, or None if they do not."""
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "wav.scp").write_bytes(encode_lines([(recording, audio)]))
        source = f"scp:{scratch}/wav.scp"
        if segment:
            Path(scratch, "segments").write_bytes(encode_lines([(utterance, segment)]))
            cut = Path(scratch, "cut.ark")
            if cause := _failure(["extract-segments", source, f"{scratch}/segments"], cut):
                return cause
            source = f"ark:{cut}"
        for name, program in _PROGRAMS.items():
            command = [program, f"--config={conf / name}", source]
            if present(conf / name) and (cause := _failure(command, Path(scratch, f"{name}.ark"))):
                return cause
    return None


def _failure(command: list[str], archive: Path) -> str | None:
    """The first complaint of a program of Kaldi's that does not write `archive`, or None if it does write it."""
    program, *arguments = command
    line = [program, "--print-args=false", *arguments, f"ark:{archive}"]
    done = subprocess.run(line, stdin=subprocess.DEVNULL, capture_output=True)
    if done.returncode == 0 and archive.stat().st_size:
        return None
    said = []
    for text in to_text(done.stderr).splitlines():
        message = _KALDI_MESSAGE.match(text)
        said.append(message[1] if message else text)
        if message:
            break
    return "; ".join(filter(None, map(str.strip, said))) or f"{program} ended with status {done.returncode}"
