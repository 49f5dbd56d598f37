"""Print the words that the Montreal Forced Aligner itself finds in `text`. Run it with that aligner's Python.

The lines become a corpus of .lab files, which the aligner loads as `mfa align` does, with dictionary.txt and sat.zip.
"""

import os
import sys
import tempfile
import wave
from pathlib import Path

HERE = Path(__file__).resolve().parent


def write_corpus(folder: Path) -> None:
    folder.mkdir(parents=True)
    for line in (HERE / "text").read_text("utf-8").splitlines():
        key, transcript = line.split(" ", 1)
        (folder / f"{key}.lab").write_text(transcript, "utf-8")
        with wave.open(str(folder / f"{key}.wav"), "wb") as audio:
            audio.setparams((1, 2, 16000, 0, "NONE", ""))
            audio.writeframes(bytes(16000))


def aligners_words(scratch: Path) -> dict[str, str]:
    os.environ["MFA_ROOT_DIR"] = str(scratch / "root")  # read on import
    from montreal_forced_aligner import config
    from montreal_forced_aligner.alignment import PretrainedAligner
    from montreal_forced_aligner.db import Utterance

    config.NUM_JOBS = 1
    config.USE_MP = False
    config.USE_POSTGRES = False
    config.QUIET = True
    write_corpus(scratch / "corpus/speaker")
    aligner = PretrainedAligner(
        corpus_directory=scratch / "corpus",
        dictionary_path=HERE / "dictionary.txt",
        acoustic_model_path=HERE.parent / "sat.zip",
    )
    aligner.setup()
    with aligner.session() as session:
        return {utterance.file.name: utterance.normalized_text or "" for utterance in session.query(Utterance)}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        for key, words in sorted(aligners_words(Path(name)).items()):
            sys.stdout.buffer.write(f"{key} {words}".rstrip().encode() + b"\n")
