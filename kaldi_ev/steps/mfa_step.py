"""`steps_ev/prepare_mfa.sh`."""

import logging
import os
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from kaldi_ev.audio.extractor import Configs
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.ownership import set_aside
from kaldi_ev.files.paths import remove_if_empty, require_files
from kaldi_ev.files.text import by_key, encode_lines, encode_lists, read_keyed
from kaldi_ev.jobs.feature_jobs import make_features
from kaldi_ev.jobs.runner import Runner, succeeds
from kaldi_ev.jobs.workspace import LOGS, say, workspace
from kaldi_ev.kaldi.data_dir import DataDir, listed_speakers
from kaldi_ev.options import COUNT, RunnerOptions, option
from kaldi_ev.pipeline.speech_input import is_data_dir, list_recordings, read_segments
from kaldi_ev.steps.checks import require_plain_paths, require_programs
from kaldi_ev.steps.mfa_inputs import write_inputs
from kaldi_ev.usage import parsing as opt

log = logging.getLogger(__name__)
_RESULTS, _REPORTS = ("conf", "dict", "lang", "data", "text"), ("unknown_words.txt", "dropped.txt")
_LISTS, _UNCHANGED = ("wav.scp", "segments", "spk2gender", "reco2file_and_channel"), ("stm", "glm")
_MOST_DROPPED, _MOST_SHOWN = 0.05, 50  # the first is as in steps/make_mfcc.sh


@dataclass(frozen=True)
class Options(RunnerOptions):
    """The script's options."""

    nj: int = option(1, COUNT, "The number of parallel jobs that compute features.")


@opt.step(Options, opt.model_folder("model"), opt.arguments("dictionary", "data_dir", "target"))
def prepare_mfa(model: Path, dictionary: Path, data_dir: Path, target: Path, options: Options) -> None:
    """Make the config files, the lang directory and the features that fit a model of the Montreal Forced Aligner.

    MODEL is its zip or folder. DATA_DIR is a data directory, or a folder of recordings with a .lab or .txt beside each.

    TARGET must be new, or that of a failed run. It gets the folders conf, dict, lang, data and log, and
    unknown_words.txt. dropped.txt lists any utterances that got no features. If DATA_DIR has no audio, the file text
    takes the place of the folder data.

    \b
    steps_ev/prepare_mfa.sh english_mfa.zip english_mfa.dict data/train data/mfa
    """
    require_plain_paths(target)
    require_files(dictionary, data_dir, Path("utils/prepare_lang.sh"))
    require_programs(options.cmd, "gmm-copy", "fstcompile")
    unfinished = target / ".unfinished"  # there from the start of a run until one succeeds
    if not unfinished.exists() and any(target.glob("*")):
        raise KaldiEvError(f"{target} is not empty; name a new directory")
    if data_dir.resolve() in [(target / name).resolve() for name in _RESULTS]:
        raise KaldiEvError(f"{data_dir} is where this script writes; name another directory than {target}")

    with workspace(target, LOGS) as work:
        set_aside(target, [name for name in (*_RESULTS, *_REPORTS) if os.path.lexists(target / name)])
        unfinished.touch()
        try:
            lists = data_dir
            if not is_data_dir(data_dir):
                list_recordings(data_dir, lists := work)
            configs = _make_lang(model, dictionary, lists, target, data_dir)
            if (lists / "wav.scp").exists():
                _make_features(Runner(options.cmd.split(), work), configs, lists, target, options.nj)
                say(f"done. To align: steps_ev/align_ev.sh {target}/data {target}/lang <model> <ali-dir>")
            else:
                advice = f"Make the features with the options in {target}/conf"
                log.warning("%s has no wav.scp, so there is no %s/data. %s", data_dir, target, advice)
        except BaseException:
            _remove_results(target, unfinished)
            raise
        unfinished.unlink()


def _make_lang(model: Path, dictionary: Path, lists: Path, target: Path, speech: Path) -> Configs:
    """Write conf, dict and lang, for the transcripts among the `lists` of `speech`. Returns what conf holds."""
    words, lang = target / "dict", target / "lang"
    oov_word, flags, configs = write_inputs(model, dictionary, lists, target, speech)
    _run(target / "log/lang.log", "utils/prepare_lang.sh", *flags, words, oov_word, words / "tmp", lang)
    # A system that is trained further keeps the model's HMMs.
    _run(target / "log/topo.log", "gmm-copy", "--binary=false", words / "final.mdl", words / "tmp/final.txt")
    (topology,) = re.findall(rb"<Topology>.*</Topology>.*?\n", (words / "tmp/final.txt").read_bytes(), re.DOTALL)
    (lang / "topo").write_bytes(topology)
    (words / "final.mdl").unlink()
    shutil.rmtree(words / "tmp")
    return configs


def _make_features(runner: Runner, configs: Configs, data_dir: Path, target: Path, jobs: int) -> None:
    data, logs = target / "data", target / "log"
    data.mkdir()
    for name in (name for name in _LISTS if (data_dir / name).is_file()):
        (data / name).write_bytes(encode_lines(by_key(read_keyed(data_dir / name)).items()))
    for name in (name for name in _UNCHANGED if (data_dir / name).is_file()):
        shutil.copyfile(data_dir / name, data / name)
    utt2spk = by_key(listed_speakers(data_dir, read_segments(data))[1])
    (data / "utt2spk").write_bytes(encode_lines(utt2spk.items()))
    (data / "spk2utt").write_bytes(encode_lists(DataDir(data, utt2spk, []).speakers()))
    if dropped := make_features(runner, logs / "features.JOB.log", data, configs, jobs):
        _report_dropped(dropped, len(utt2spk), target / "dropped.txt")
    _run(logs / "lists.log", "utils/fix_data_dir.sh", data)
    if (target / "text").exists():  # only now, because fix_data_dir.sh would drop an utterance that has no transcript
        lines = read_keyed(target / "text").items()
        (data / "text").write_bytes(encode_lines(filter(None, line) for line in lines if line[0] not in dropped))
        (target / "text").unlink()
    _run(logs / "cmvn.log", "steps/compute_cmvn_stats.sh", data, logs)


def _report_dropped(causes: dict[str, str], total: int, listed: Path) -> None:
    """List and show why some utterances have no features, and raise KaldiEvError if they are too many."""
    listed.write_bytes(encode_lines(causes.items()))
    for utterance, cause in list(causes.items())[:_MOST_SHOWN]:
        log.warning("no features for %s: %s", utterance, cause)
    message = f"{len(causes)} of {total} utterances were dropped; see {listed}"
    if len(causes) > _MOST_DROPPED * total:
        raise KaldiEvError(message)
    log.warning("%s", message)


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
