"""`kaldi-ev feats`: write a data directory's features as a model expects them."""

import logging
from pathlib import Path
from typing import Any

from kaldi_ev.files.outputs import Outputs, ReaderGoneError, discard_stdout
from kaldi_ev.files.paths import require
from kaldi_ev.kaldi.data_dir import DataDir, open_features
from kaldi_ev.kaldi.mfa_features import check_features_for
from kaldi_ev.kaldi.model_file import load_model
from kaldi_ev.kaldi.utterances import UtteranceReader, UtteranceTally
from kaldi_ev.options import JobOptions
from kaldi_ev.pipeline.feature_check import check_pipeline
from kaldi_ev.tables.table_writer import TableWriter
from kaldi_ev.usage import parsing as opt

log = logging.getLogger(__name__)


@opt.kaldi_command(
    opt.options(JobOptions, "max_skipped"),
    opt.model_folder("model_dir"),
    opt.arguments("data_dir"),
    opt.arguments("feats_wspecifier", kind=str),
)
def command(model_dir: Path, data_dir: Path, feats_wspecifier: str, **values: Any) -> None:
    """Write the features of DATA_DIR as the model in MODEL_DIR takes them, sorted by utterance.

    CMVN is applied, and then either deltas, or splicing and final.mat. No speaker's transform is applied.
    """
    model = load_model(require(model_dir, "final.mdl", "a model directory"))
    data, tally = DataDir.load(data_dir, values["max_skipped"]), UtteranceTally(values["max_skipped"])
    check_features_for(model_dir, data_dir)
    check_pipeline(model_dir, model.gmm)
    try:
        with Outputs() as outputs, open_features(data, model_dir) as feats:
            writer = TableWriter(feats_wspecifier, outputs)
            for key, utterances in UtteranceReader(model, feats, None, tally).speakers(data.speakers(per_utt=True)):
                for utterance in utterances:
                    writer.write_floats(key, utterance.feats)
            tally.check(data_dir)
    except ReaderGoneError:  # an aligner stops at its last transcript, for one
        discard_stdout()
        log.info("the reader needs no more features")
    log.info("%s", tally)
