"""`kaldi-ev export`: write one speaker's model for Kaldi's own decoders."""

import logging
from pathlib import Path

from kaldi_ev.api.systems import System
from kaldi_ev.options import AudioOptions
from kaldi_ev.usage import parsing as opt

log = logging.getLogger(__name__)


@opt.kaldi_command(opt.options(AudioOptions), opt.model_folder("ev_dir"), opt.arguments("profile", "model_dir"))
def command(ev_dir: Path, profile: Path, model_dir: Path, **configs: Path | None) -> None:
    """Write MODEL_DIR, an ordinary Kaldi model directory that is adapted to the speaker of PROFILE.

    steps/decode.sh and steps/online/decode.sh take it as it is, with the graph of EV_DIR's model. For
    online2-wav-gmm-latgen-faster, give --config=MODEL_DIR/conf/online_decoding.conf.
    """
    System.load(ev_dir, **configs).export(profile, model_dir)
    log.info("wrote %s", model_dir)
