"""`kaldi-ev convert`: shrink a final.ev to four bits."""

import logging
from pathlib import Path

from kaldi_ev.files.outputs import Outputs, refuse_other_kind
from kaldi_ev.options import COUNT
from kaldi_ev.store import tensors
from kaldi_ev.store.ev_file import KIND, MARK, VERSION, EvFile, packed_arrays
from kaldi_ev.usage import parsing as opt

log = logging.getLogger(__name__)


@opt.kaldi_command(
    opt.option("num-eigenvoices", None, COUNT, "Keep only this many eigenvoices.  [default: all]"),
    opt.arguments("ev_in", "ev_out"),
)
def command(ev_in: Path, ev_out: Path, num_eigenvoices: int | None) -> None:
    """Write a copy of the final.ev EV_IN to EV_OUT, with its eigenvoices rounded to four bits.

    The rounding cannot be undone, so keep EV_IN if you may want it. This is no upgrade: the final.ev of every release
    opens as it is. `train` already stores four bits by default, and such a file shrinks only with
    --num-eigenvoices.

    Each argument is the file, or an existing directory for it. The two may be the same. The space must be linear or
    tied.
    """
    file, target = EvFile(ev_in, check_all=True), ev_out / "final.ev" if ev_out.is_dir() else ev_out
    refuse_other_kind(target, MARK)
    before = file.path.stat().st_size
    with Outputs() as outputs:
        tensors.store(target, outputs.stage(target), KIND, VERSION, *packed_arrays(file, num_eigenvoices))
    log.info("wrote %s: %.1f MB, from %.1f", target, target.stat().st_size / 1e6, before / 1e6)
