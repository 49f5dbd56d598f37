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
    """The file name `speaker` + `suffix`, escaped so that it stays inside its folder and no other speaker shares it.

    `%`, `/`, a backslash and a leading dot are percent-encoded. A name of more than 255 bytes raises KaldiEvError.
    """
    name = speaker.replace("%", "%25").replace("/", "%2F").replace("\\", "%5C")
    raw = to_bytes(("%2E" + name[1:] if name.startswith(".") else name) + suffix)
    if len(raw) > 255:
        raise KaldiEvError(f"the name of speaker '{speaker[:40]}...' is too long for a file")
    return os.fsdecode(raw)


class VoiceWriter:
    """Writes adapted speakers in the form that --output names: mdl, gmm, likes, weights or trans.

    `destination` is a folder for mdl, and otherwise a wspecifier. `model` gives the transitions for mdl. With
    `for_rescoring`, likes are computed only for the pdfs that an utterance's posteriors name at each frame, and the
    others get a very low constant. `shortlist` is passed to `Voice.likes`.

    Encoding is apart from writing so that threads can do it. Likes are lazy, so that nothing large is held: they are
    computed as `write` takes them.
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
        """The entries, each a key and the pieces of its bytes, to `write` for one speaker. Nothing is written yet.

        For likes there is a matrix (T, P) of log-likelihoods for each of the `utterances`, under its key. Their
        features must be untransformed: the voice's transform is applied here, and its Jacobian is not added.

        The other forms ignore `utterances` and give one entry, under `speaker`. mdl is the whole adapted model and gmm
        only its Gaussians; neither holds the feature transform. weights is a vector, empty if the voice has none. trans
        is the transform (D, D + 1), or the identity if the voice has none.
        """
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
