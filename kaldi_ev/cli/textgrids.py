"""`kaldi-ev textgrids`: write an alignment directory's words and phones for Praat."""

import logging
from pathlib import Path

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.ownership import OutputFolder
from kaldi_ev.kaldi.voices import file_name
from kaldi_ev.pipeline.alignment_times import textgrids
from kaldi_ev.usage import parsing as opt

log = logging.getLogger(__name__)


@opt.kaldi_command(opt.arguments("data_dir", "lang_dir", "ali_dir", "out_dir"))
def command(data_dir: Path, lang_dir: Path, ali_dir: Path, out_dir: Path) -> None:
    """Write OUT_DIR/<recording>.TextGrid for each recording of DATA_DIR, with the words and phones of ALI_DIR.

    Frames are 10 ms apart, unless DATA_DIR has a file frame_shift. Kaldi is not needed.
    """
    count = 0
    with Outputs() as outputs:
        target = OutputFolder(out_dir, outputs)
        for recording, text in textgrids(data_dir, lang_dir, ali_dir):
            target.put(file_name(recording, ".TextGrid"), text.encode())
            count += 1
        if not count:
            raise KaldiEvError(f"{ali_dir} has no alignment of any utterance of {data_dir}")
    log.info("wrote %d TextGrids into %s", count, out_dir)
