from __future__ import annotations

import logging
from pathlib import Path
from typing import Any

from kaldi_ev.cli import options as opt
from kaldi_ev.io import dirs
from kaldi_ev.io.model import load_model
from kaldi_ev.io.outputs import Outputs
from kaldi_ev.io.speech import Speech, Tally
from kaldi_ev.io.table_writer import TableWriter

log = logging.getLogger(__name__)


@opt.kaldi_command(opt.max_skipped, opt.arguments("model_dir", "data_dir"), opt.arguments("feats_wspecifier", kind=str))
def command(model_dir: Path, data_dir: Path, feats_wspecifier: str, **values: Any) -> None:
    """Write speaker-independent features, sorted: CMVN, then deltas or splicing and final.mat."""
    model = load_model(dirs.require(model_dir, "final.mdl", "a model directory"))
    data, tally = dirs.DataDir.load(data_dir), Tally(values["max_skipped"])
    with Outputs() as outputs, dirs.open_features(data, model_dir) as feats:
        writer = TableWriter(feats_wspecifier, outputs)
        for key, utterances in Speech(model, feats, None, tally).speakers(data.speakers(per_utt=True)):
            for utterance in utterances:
                writer.write_floats(key, utterance.feats)
        tally.check(data_dir)
    log.info("%s", tally)
