"""Writing adapted speakers in the forms that Kaldi's programs read."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.ownership import OutputFolder
from kaldi_ev.files.source import to_bytes
from kaldi_ev.kaldi.model_file import KaldiModel, Mixtures, encode_mixtures, encode_model
from kaldi_ev.model.voice import Voice
from kaldi_ev.stats.posteriors import Utterance
from kaldi_ev.stats.rescoring import likes_for_rescoring
from kaldi_ev.tables.matrices import encode_matrix, encode_rows, encode_vector
from kaldi_ev.tables.table_writer import TableWriter
from kaldi_ev.util.arrays import Array
from kaldi_ev.xform.fmllr_solver import identity

Entry = tuple[str, Iterable[bytes]]  # a key, and its encoded value in pieces


def file_name(speaker: str, suffix: str) -> str:
    """The file name `speaker` + `suffix`, escaped so that it stays inside its folder and no other speaker shares it."""
    name = speaker.replace("%", "%25").replace("/", "%2F").replace("\\", "%5C")
    raw = to_bytes(("%2E" + name[1:] if name.startswith(".") else name) + suffix)
    if len(raw) > 255:
        raise KaldiEvError(f"the name of speaker '{speaker[:40]}...' is too long for a file")
    return os.fsdecode(raw)


class VoiceWriter:
    """Writes adapted speakers in the form that --output names: mdl, gmm, likes, weights or trans.

    Encoding is apart from writing so that threads can do it. Likes are lazy, so that nothing large is held.
    """

    def __init__(
        self,
        output: str,
        destination: str,
        model: KaldiModel,
        outputs: Outputs,
        for_rescoring: bool = False,
        shortlist: bool = False,
    ) -> None:
        if output == "mdl" and (destination.startswith(("ark:", "ark,", "scp:", "scp,")) or destination in ("", "-")):
            raise KaldiEvError(f"--output=mdl writes into a folder, and '{destination}' is a wspecifier")
        self.output, self._model, self._for_rescoring, self._shortlist = output, model, for_rescoring, shortlist
        self._folder = OutputFolder(Path(destination), outputs) if output == "mdl" else None
        self._table = None if output == "mdl" else TableWriter(destination, outputs)

    def encode(self, speaker: str, voice: Voice, utterances: Sequence[Utterance]) -> list[Entry]:
        """The entries to `write`: one for the speaker, or for likes one for each of the untransformed `utterances`."""
        if self._table is None:
            return [(speaker, [encode_model(self._model.transitions, Mixtures.of(voice.model()))])]
        binary = self._table.binary
        if self.output == "likes":
            return [(utt.key, encode_rows(self._likes(voice, utt), len(utt.feats), binary)) for utt in utterances]
        if self.output == "gmm":
            return [(speaker, encode_mixtures(Mixtures.of(voice.model()), binary))]
        if self.output == "weights":
            weights = np.zeros(0) if voice.weights is None else voice.weights
            return [(speaker, [encode_vector(weights.astype(np.float32), binary)])]
        transform = identity(voice.gmm.dim) if voice.transform is None else voice.transform
        return [(speaker, [encode_matrix(transform.astype(np.float32), binary)])]

    def _likes(self, voice: Voice, utterance: Utterance) -> Iterable[Array]:
        if self._for_rescoring:
            return likes_for_rescoring(voice, utterance)
        return voice.likes(utterance.feats, self._shortlist)

    def write(self, entries: Iterable[Entry]) -> None:
        """Write what `encode` returned: into the table, or as `<speaker>.mdl` in the folder."""
        for key, pieces in entries:
            if self._table:
                self._table.write(key, pieces)
            elif self._folder:
                if key == "final" and (self._folder.path / "final.mdl").exists():
                    raise KaldiEvError(f"the speaker 'final' would displace {self._folder.path / 'final.mdl'}")
                self._folder.put(file_name(key, ".mdl"), b"".join(pieces))
