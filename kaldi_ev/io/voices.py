"""Writing adapted speakers in the forms that Kaldi's programs read."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.io.matrices import encode_rows
from kaldi_ev.io.model import Mixtures, Model, encode_mixtures, encode_model
from kaldi_ev.io.outputs import Outputs
from kaldi_ev.io.source import to_bytes
from kaldi_ev.io.table_writer import TableWriter
from kaldi_ev.posteriors import Utterance
from kaldi_ev.voice import Voice

WriteVoice = Callable[[str, Voice, Sequence[Utterance]], None]


def file_name(speaker: str, suffix: str) -> str:
    """A name that stays inside its folder, and that no other speaker shares: `%`, `/` and a leading
    dot are percent-encoded."""
    name = speaker.replace("%", "%25").replace("/", "%2F").replace("\\", "%5C")
    raw = to_bytes(("%2E" + name[1:] if name.startswith(".") else name) + suffix)
    if len(raw) > 255:
        raise KaldiEvError(f"the name of speaker '{speaker[:40]}...' is too long for a file")
    return os.fsdecode(raw)


def voice_writer(output: str, destination: str, model: Model, outputs: Outputs) -> WriteVoice:
    """`destination` is a folder for "mdl", and otherwise a wspecifier."""
    if output == "mdl":
        if destination.startswith(("ark:", "ark,", "scp:", "scp,")) or destination in ("", "-"):
            raise KaldiEvError(f"--output=mdl writes into a folder, and '{destination}' is a wspecifier")

        def write_model(speaker: str, voice: Voice, _: Sequence[Utterance]) -> None:
            path = Path(destination) / file_name(speaker, ".mdl")
            outputs.put(path, encode_model(model.transitions, Mixtures.of(voice.model())))

        return write_model
    table = TableWriter(destination, outputs)

    def write_gmm(speaker: str, voice: Voice, _: Sequence[Utterance]) -> None:
        table.write(speaker, encode_mixtures(Mixtures.of(voice.model()), table.binary))

    def write_likes(_: str, voice: Voice, utterances: Sequence[Utterance]) -> None:
        for utterance in utterances:
            pieces = voice.likes(utterance.feats)
            table.write(utterance.key, encode_rows(pieces, len(utterance.feats), table.binary))

    def write_weights(speaker: str, voice: Voice, _: Sequence[Utterance]) -> None:
        table.write_floats(speaker, np.zeros(0) if voice.weights is None else voice.weights)

    def write_transform(speaker: str, voice: Voice, _: Sequence[Utterance]) -> None:
        dim = voice.gmm.dim
        table.write_floats(speaker, np.eye(dim, dim + 1) if voice.transform is None else voice.transform)

    return {"gmm": write_gmm, "likes": write_likes, "weights": write_weights, "trans": write_transform}[output]
