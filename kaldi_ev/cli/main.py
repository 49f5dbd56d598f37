"""The entry point of `kaldi-ev`: the list of commands, logging, signals and the exit status.

Recipes start it many times, so a command's module is imported only when it runs.
"""

import difflib
import importlib
import logging
import os
import signal
import sys

import click

from kaldi_ev import __version__
from kaldi_ev.errors import EXPECTED, KaldiEvError, cause_of

_MAIN = {
    "install-steps": "Switch a Kaldi recipe to eigenvoices, or put our scripts into it.",
    "train": "Learn eigenvoices from a Kaldi system's training alignments.",
    "transcribe": "Print the words of recordings, with no Kaldi installed.",
    "enrol": "Make a speaker's profile from a few sentences.",
    "export": "Write one speaker's model for Kaldi's own decoders, the online one too.",
    "decode": "Adapt and recognise a data directory, with no Kaldi installed.",
    "find-speakers": "Group utterances or recordings into speakers, by their sound.",
    "textgrids": "Write the words and phones of an alignment directory for Praat.",
    "compare": "Compare the word errors of several methods on your data.",
    "plot": "Draw the eigenvalues, and the training speakers on the first two eigenvoices.",
    "info": "Describe a model, a directory, or a file that we wrote.",
    "convert": "Round a final.ev to four bits, or keep fewer of its eigenvoices.",
    "demo": "Train and decode a small synthetic corpus.",
}
_FOR_OWN_SCRIPTS = {
    "adapt": "Adapt to each speaker of a table, and write models, likelihoods or transforms.",
    "acc-stats": "Accumulate each speaker's statistics from tables.",
    "sum-stats": "Add tables of statistics, speaker by speaker.",
    "acc-train": "Accumulate the training statistics of a data directory's speakers.",
    "est-space": "Estimate final.ev from tables of statistics.",
    "feats": "Write a data directory's features as a model takes them.",
    "check": "Check that a model directory, a method and a graph go together.",
    "copy-data": "Check a data directory, and write a clean copy of its main lists.",
}
_COMMANDS = _MAIN | _FOR_OWN_SCRIPTS
_PRIVATE = ("step", "replaced", "job")  # what the stubs, the wrappers and the job runner call
_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
log = logging.getLogger("kaldi_ev")


class _Commands(click.Group):
    """The commands of `kaldi-ev`. Each is the `command` of the module with its name."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name == "script":
            raise KaldiEvError("this recipe's scripts are from an earlier release; run kaldi-ev install-steps")
        if cmd_name not in (*_COMMANDS, *_PRIVATE):
            for near in difflib.get_close_matches(cmd_name, _COMMANDS, 1, cutoff=0.8):
                ctx.fail(f"No such command '{cmd_name}'. Did you mean '{near}'?")
            return None
        log_as(f"kaldi-ev {cmd_name}")
        return importlib.import_module(f"kaldi_ev.cli.{cmd_name.replace('-', '_')}").command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, commands in (("Main commands", _MAIN), ("Commands for your own scripts", _FOR_OWN_SCRIPTS)):
            with formatter.section(title):
                formatter.write_dl(list(commands.items()))


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="kaldi-ev")
def group() -> None:
    """Rapid speaker adaptation with eigenvoices for Kaldi's GMM-HMM systems.

    Each command's --help has an example, and all its options.
    """


class _KaldiStyle(logging.Formatter):
    """Starts a log line with its level as Kaldi names it: LOG, WARNING or ERROR."""

    def format(self, record: logging.LogRecord) -> str:
        level = "LOG" if record.levelno < logging.WARNING else record.levelname
        return f"{level} {super().format(record)}"


def log_as(program: str) -> None:
    """Send the package's log to standard error, under the name `program`."""
    handler = logging.StreamHandler()
    handler.setFormatter(_KaldiStyle(f"({program}) %(message)s"))
    log.handlers[:] = [handler]
    log.setLevel(logging.INFO)


def run(arguments: list[str]) -> int:
    """Run `kaldi-ev` on `arguments`, which exclude the program's name, and return its exit status."""
    log_as("kaldi-ev")
    try:
        status = group.main(arguments or ["--help"], "kaldi-ev", standalone_mode=False)
        sys.stdout.flush()
        return int(status or 0)
    except click.ClickException as error:
        usage = getattr(error, "ctx", None)
        log.error("%s%s", error.format_message(), f"\n{usage.get_usage()}" if usage else "")
        return 2
    except EXPECTED as error:
        log.error("%s", cause_of(error))
    except (click.Abort, KeyboardInterrupt):
        log.error("stopped by a signal")
        return 130
    return 1


def _keep_freed_memory() -> None:
    """Make glibc keep freed memory, since faulting a large array in again costs as much as using it."""
    if sys.platform == "linux":
        import ctypes

        if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
            mallopt(-3, 32 << 20)  # M_MMAP_THRESHOLD
            mallopt(-1, 128 << 20)  # M_TRIM_THRESHOLD


def main() -> None:
    """The program `kaldi-ev`: run the command in sys.argv, and exit with its status."""
    # Recipes run many jobs a machine. Set before NumPy loads, this also saves starting idle threads.
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    _keep_freed_memory()
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, signal.default_int_handler)  # it raises, so half-written outputs are removed
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(encoding="utf-8", errors="surrogateescape")  # keys go out as they came in
    status = run(sys.argv[1:])
    if status:
        from kaldi_ev.files.outputs import discard_stdout

        discard_stdout()
    sys.exit(status)
