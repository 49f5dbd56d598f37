"""`steps_ev/prepare_mfa.sh`."""

import logging
import os
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.ownership import set_aside
from kaldi_ev.files.paths import remove_if_empty, require_files
from kaldi_ev.files.text import encode_lines, encode_lists, read_keyed, read_pairs
from kaldi_ev.jobs.runner import succeeds
from kaldi_ev.jobs.workspace import LOGS, say, workspace
from kaldi_ev.kaldi.data_dir import DataDir
from kaldi_ev.options import COUNT, RunnerOptions, option
from kaldi_ev.steps.checks import require_plain_paths, require_programs
from kaldi_ev.steps.mfa_dropped import report_dropped
from kaldi_ev.steps.mfa_inputs import write_inputs
from kaldi_ev.usage import parsing as opt

log = logging.getLogger(__name__)
_RESULTS, _REPORTS = ("conf", "dict", "lang", "data", "text"), ("unknown_words.txt", "dropped.txt")
_LISTS = ("wav.scp", "segments", "utt2spk", "spk2gender", "reco2file_and_channel", "stm", "glm")


@dataclass(frozen=True)
class Options(RunnerOptions):
    """The script's options."""

    nj: int = option(1, COUNT, "The number of parallel jobs that compute features.")


@opt.step(Options, opt.model_folder("model"), opt.arguments("dictionary", "data_dir", "target"))
def prepare_mfa(model: Path, dictionary: Path, data_dir: Path, target: Path, options: Options) -> None:
    """Make the config files, the lang directory and the features that fit a model of the Montreal Forced Aligner.

    MODEL is its zip or folder. TARGET must be new, or that of a failed run. It gets the folders conf, dict, lang, data
    and log, and unknown_words.txt. dropped.txt lists any utterances that got no features. If DATA_DIR has no wav.scp,
    the file text takes the place of the folder data.

    \b
    steps_ev/prepare_mfa.sh english_mfa.zip english_mfa.dict data/train data/mfa
    """
    require_plain_paths(data_dir, target)
    require_files(dictionary, data_dir / "utt2spk", Path("utils/prepare_lang.sh"))
    require_programs(options.cmd, "gmm-copy", "fstcompile")
    unfinished = target / ".unfinished"  # there from the start of a run until one succeeds
    if not unfinished.exists() and any(target.glob("*")):
        raise KaldiEvError(f"{target} is not empty; name a new directory")
    if data_dir.resolve() in [(target / name).resolve() for name in _RESULTS]:
        raise KaldiEvError(f"{data_dir} is where this script writes; name another directory than {target}")

    with workspace(target, LOGS):
        set_aside(target, [name for name in (*_RESULTS, *_REPORTS) if os.path.lexists(target / name)])
        unfinished.touch()
        try:
            _make_lang(model, dictionary, data_dir, target)
            if (data_dir / "wav.scp").exists():
                _make_features(data_dir, target, options)
                say(f"done. To align: steps_ev/align_ev.sh {target}/data {target}/lang <model> <ali-dir>")
            else:
                advice = f"Make the features with the options in {target}/conf"
                log.warning("%s has no wav.scp, so there is no %s/data. %s", data_dir, target, advice)
        except BaseException:
            _remove_results(target, unfinished)
            raise
        unfinished.unlink()


def _make_lang(model: Path, dictionary: Path, data_dir: Path, target: Path) -> None:
    words, lang = target / "dict", target / "lang"
    oov_word, flags = write_inputs(model, dictionary, data_dir, target)
    _run(target / "log/lang.log", "utils/prepare_lang.sh", *flags, words, oov_word, words / "tmp", lang)
    # A system that is trained further keeps the model's HMMs.
    _run(target / "log/topo.log", "gmm-copy", "--binary=false", words / "final.mdl", words / "tmp/final.txt")
    (topology,) = re.findall(rb"<Topology>.*</Topology>.*?\n", (words / "tmp/final.txt").read_bytes(), re.DOTALL)
    (lang / "topo").write_bytes(topology)
    (words / "final.mdl").unlink()
    shutil.rmtree(words / "tmp")


def _make_features(data_dir: Path, target: Path, options: Options) -> None:
    data, conf, logs = target / "data", target / "conf", target / "log"
    data.mkdir()
    for name in _LISTS:
        if (data_dir / name).is_file():
            shutil.copyfile(data_dir / name, data / name)
    (data / "spk2utt").write_bytes(encode_lists(DataDir(data, read_pairs(data / "utt2spk"), []).speakers()))
    maker = ["steps/make_mfcc.sh"]
    if (conf / "pitch.conf").exists():
        maker = ["steps/make_mfcc_pitch.sh", "--pitch-config", f"{conf}/pitch.conf"]
        maker += ["--pitch-postprocess-config", f"{conf}/pitch_process.conf"]
    maker += ["--cmd", options.cmd, "--nj", str(options.nj), "--mfcc-config", f"{conf}/mfcc.conf"]
    try:
        _run(logs / "features.log", *maker, data, logs)
    except KaldiEvError:
        report_dropped(target)
        raise
    if dropped := report_dropped(target):
        _run(logs / "lists.log", "utils/fix_data_dir.sh", data)
    if (target / "text").exists():  # only now, because fix_data_dir.sh would drop an utterance that has no transcript
        lines = read_keyed(target / "text").items()
        (data / "text").write_bytes(encode_lines(filter(None, line) for line in lines if line[0] not in dropped))
        (target / "text").unlink()
    _run(logs / "cmvn.log", "steps/compute_cmvn_stats.sh", data, logs)


def _run(log_file: Path, *command: object) -> None:
    """Run one of Kaldi's scripts with its output in a log. If it fails, show the end of that."""
    log_file.parent.mkdir(exist_ok=True)
    with log_file.open("wb") as output:
        if not succeeds(*command, stdout=output, stderr=subprocess.STDOUT):
            sys.stderr.writelines(map(os.fsdecode, log_file.read_bytes().splitlines(keepends=True)[-10:]))
            raise KaldiEvError(f"{command[0]} failed; see {log_file}")


def _remove_results(target: Path, unfinished: Path) -> None:
    """Remove what a failed run has made. Its reports stay, and if there are none, nothing does."""
    for name in _RESULTS:
        shutil.rmtree(target / name, ignore_errors=True)
    (target / "text").unlink(missing_ok=True)
    remove_if_empty(target / "log")
    if not any(target.glob("[!.]*")):
        unfinished.unlink()
