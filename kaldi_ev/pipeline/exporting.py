"""One speaker's voice as an ordinary model directory of Kaldi's, for its batch decoders and its online one.

Those have no place for a speaker's transform, so it goes into final.mat, with the LDA or the deltas.
"""

import logging
import os
import struct
from pathlib import Path

import numpy as np

from kaldi_ev.audio.extractor import FBANK, MFCC, PITCH
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.ownership import OutputFolder
from kaldi_ev.files.text import encode_configs, encode_lines
from kaldi_ev.kaldi import mfa
from kaldi_ev.kaldi.features import FeaturePipeline, unnormalised_as
from kaldi_ev.kaldi.model_file import KaldiModel, Mixtures, encode_model
from kaldi_ev.model.voice import Voice
from kaldi_ev.options import dashed, in_shell
from kaldi_ev.pipeline.front_end import FrontEnd
from kaldi_ev.tables.matrices import encode_matrix
from kaldi_ev.util.arrays import Array, square
from kaldi_ev.xform.fmllr_solver import identity

log = logging.getLogger(__name__)
_COPIED = "tree", "phones.txt", "final.occs"
_OF_A_SYSTEM = "final.ev", "final.alimdl", "ali.1.gz"  # no exported directory has these
ONLINE = "conf/online_decoding.conf"
_MEAN_FRAMES = 600  # the most that the speaker's cepstral mean counts for, before the online decoder has its own


def export(front: FrontEnd, model: KaldiModel, voice: Voice, cmvn: Array | None, folder: Path) -> None:
    """Write the `voice` of `model` into `folder`. `cmvn` is the speaker's, if known."""
    pipeline, width = front.pipeline, front.width or (cmvn is not None and cmvn.shape[1] - 1)
    if not width:
        raise KaldiEvError(f"the width of the raw features of {front.folder} cannot be told; run kaldi-ev train on it")
    transform = identity(voice.gmm.dim) if voice.transform is None else voice.transform
    skipping = {"skip-dims": ":".join(map(str, pipeline.skip_dims))} if pipeline.skip_dims else {}
    files = {name: (front.folder / name).read_bytes() for name in _COPIED if (front.folder / name).is_file()}
    if (aligner := mfa.settings(front.folder)) and aligner.phones:
        files["phones.txt"] = aligner.kaldi_files()["phones.txt"]
    files["final.mdl"] = encode_model(model.transitions, Mixtures.of(voice.model()))
    files["final.mat"] = _matrix(transform @ square(pipeline.as_matrix(width)))
    for name, options in (("splice_opts", _splicing(pipeline)), ("cmvn_opts", _normalising(pipeline) | skipping)):
        files[name] = encode_lines([[f"--{key}={value}" for key, value in options.items()]])

    cmvn = front.probe.cmvn if cmvn is None and front.probe else cmvn
    if front.configs and cmvn is not None:
        files |= _online_files(front, model, transform, cmvn, folder)
    else:
        log.info("there is no %s for the online decoder; for that, give --mfcc-config", folder / ONLINE)

    with Outputs() as outputs:
        target = OutputFolder(folder, outputs)
        if target.is_foreign("final.mdl") or any(os.path.lexists(folder / name) for name in _OF_A_SYSTEM):
            raise KaldiEvError(f"{folder} holds another model; name a new directory")
        for name, contents in files.items():
            target.put(name, contents)
        for name in {*_COPIED, ONLINE} - files.keys():
            target.drop(name)


def _online_files(front: FrontEnd, model: KaldiModel, transform: Array, cmvn: Array, folder: Path) -> dict[str, bytes]:
    """The files that online2-wav-gmm-latgen-faster needs, as steps/online/prepare_online_decoding.sh would leave."""
    extractor, pipeline, place = front.extractor, front.pipeline, Path(os.path.abspath(folder))
    if set(str(place)) & set("#\n"):
        raise KaldiEvError(f"Kaldi's config files cannot name the path {place}, for its # or its line end")
    # That decoder normalises the cepstra, but never any pitch. The speaker's mean of that goes into the matrix.
    is_cepstrum = np.arange(cmvn.shape[1]) < extractor.spectral_dim
    pitch_alone = unnormalised_as(cmvn, np.where(is_cepstrum, [[0.0], [cmvn[0, -1]]], cmvn))
    skipped = [dim for dim in pipeline.skip_dims if dim < extractor.spectral_dim]
    configs: dict[str, dict[str, object]] = {name: dict(options) for name, options in extractor.configs.items()}
    configs["splice.conf"] = _splicing(pipeline)
    configs["online_cmvn.conf"] = {
        **_normalising(pipeline),
        "skip-dims": ":".join(map(str, skipped)),
        "global-frames": _MEAN_FRAMES,
    }
    kind = FBANK if FBANK in configs else MFCC
    ids, models = model.transitions.ids, front.models
    phones = np.setdiff1d(ids.phone[1:], ids.phone[~np.isin(ids.pdf, models.silence_pdfs)])
    online: dict[str, object] = {
        "feature-type": kind.removesuffix(".conf"),
        "cmvn-config": place / "conf/online_cmvn.conf",
        "global-cmvn-stats": place / "global_cmvn.stats",
        "splice-feats": "true",
        "splice-config": place / "conf/splice.conf",
        "lda-matrix": place / "online.mat",
        "model": place / "final.mdl",
        # Its fMLLR adds more errors to an adapted model than it removes. It has no switch, and it insists on a basis.
        "fmllr-basis": place / "fmllr.basis",
        "basis.fmllr-min-count": "1e30",
        "silence-phones": ":".join(map(str, phones)),
        "endpoint.silence-phones": ":".join(map(str, phones)),
    }
    for name in extractor.configs:  # such as --pitch-process-config=conf/pitch_process.conf
        online[dashed(name.replace(".conf", "_config"))] = place / "conf" / name
    online["add-pitch"] = in_shell(PITCH in configs)
    files = {f"conf/{name}": contents for name, contents in encode_configs(configs).items()}
    return files | {
        ONLINE: encode_configs({ONLINE: online})[ONLINE],
        "online.mat": _matrix(transform @ square(pipeline.as_matrix(extractor.dim, pitch_alone))),
        "global_cmvn.stats": b"\0B" + encode_matrix(cmvn),
        "fmllr.basis": _unused_basis(len(transform)),
    }


def _splicing(pipeline: FeaturePipeline) -> dict[str, object]:
    return dict(zip(("left-context", "right-context"), pipeline.contexts, strict=True))


def _normalising(pipeline: FeaturePipeline) -> dict[str, object]:
    return {"norm-means": in_shell(pipeline.norm_means), "norm-vars": in_shell(pipeline.norm_vars)}


def _matrix(values: Array) -> bytes:
    return b"\0B" + encode_matrix(values.astype(np.float32))


def _unused_basis(dim: int) -> bytes:
    """The bytes of a file fmllr.basis with one matrix of zeros."""
    head, zeros = b"\0B<BASISFMLLRPARAM> <NUMBASIS> " + struct.pack("<bI", -4, 1), np.zeros((dim, dim + 1), np.float32)
    return head + b"<BASIS> " + encode_matrix(zeros) + b"</BASISFMLLRPARAM> "
