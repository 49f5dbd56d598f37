"""`kaldi-ev demo`: train and decode a synthetic corpus."""

import tempfile
from pathlib import Path

import click

from kaldi_ev.cli import decode, train
from kaldi_ev.evaluate import synthetic
from kaldi_ev.options import Between
from kaldi_ev.usage import parsing as opt


@opt.kaldi_command(
    opt.option("seed", 0, Between(0, 2**63 - 1), "The random seed of the synthetic corpus."),
    click.argument("work_dir", type=opt.PATH, required=False),
)
def command(seed: int, work_dir: Path | None) -> None:
    """Learn eigenvoices from a synthetic corpus, and decode it with and without adaptation.

    The files are kept only if you give a WORK_DIR.
    """
    with tempfile.TemporaryDirectory() as scratch:
        root = (work_dir or Path(scratch)).absolute()
        click.echo(f"The corpus is synthetic (seed {seed}): real Kaldi files and a real graph, but not speech.")
        synthetic.write_corpus(root, seed)
        ev_dir = root / "exp/mono_ev"
        folders = root / "data/train", root / "data/lang", root / "exp/mono_ali", ev_dir
        train.command.main(["--simulate=false", *map(str, folders)], standalone_mode=False)
        for method, label in (("si", "unadapted"), ("auto", "adapted from one utterance")):
            click.echo(f"{label}:")
            folders = ev_dir, root / "exp/mono/graph", root / "data/test", ev_dir / f"decode_{method}"
            decode.command.main([f"--method={method}", "--per-utt=true", *map(str, folders)], standalone_mode=False)
