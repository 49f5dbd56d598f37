"""Building an eigenspace within another step of a recipe, through its job runner."""

import itertools
import re
import tempfile
from dataclasses import dataclass
from pathlib import Path

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.ownership import OutputFolder, holds_nothing
from kaldi_ev.files.text import encode_lines, read_keyed, read_pairs
from kaldi_ev.kaldi.data_dir import DataDir
from kaldi_ev.kaldi.features import FeaturePipeline
from kaldi_ev.options import PER_SPEAKER_OPTIONS, SpaceJobOptions
from kaldi_ev.recipe.job_runner import JobRunner, for_each_job
from kaldi_ev.store.ev_file import MARK
from kaldi_ev.util.sampling import evenly

_FEATURE_FILES = ("final.mat", "lda.mat", "meta.json", "meta.yaml", "cmvn_opts", "delta_opts", "splice_opts")


@dataclass(frozen=True)
class AlignedSpeech:
    """Training speech as a step has it. `alignments`, `transforms` and `features` have JOB for the job's number.

    `split` is the split data directory. `alignments` and `transforms` are paths of archives. `si_model` is `model`
    itself unless the system is SAT. `features` is the rspecifier of the speaker-independent features. Without it, the
    model's directory implies them.
    """

    split: Path
    lang: Path
    model: Path
    si_model: Path
    alignments: str
    transforms: str | None = None
    features: str | None = None


def build_space(
    speech: AlignedSpeech,
    runner: JobRunner,
    target: Path,
    log_prefix: str,
    options: SpaceJobOptions,
    threads: int,
    max_utterances: int | None = None,
) -> bool:
    """Write `target`/final.ev by jobs of `runner`, and return True; or False if fewer than two speakers have speech.

    The space is from an even sample of at most `options.max_speakers` speakers, and of `max_utterances` of each one's
    utterances. `options.space_opts` are options of `kaldi-ev est-space`, which gets the `threads`. The logs are
    `log_prefix`_acc.JOB.log and `log_prefix`_fit.log.

    `target` must already exist, since the jobs work in a temporary folder inside it. They tolerate any share of skipped
    utterances.
    """
    with tempfile.TemporaryDirectory(prefix=".kaldi-ev-work", dir=target) as scratch:
        work = Path(scratch) if target.is_absolute() else target / Path(scratch).name
        _link_system(speech, runner.jobs, work / "system")
        _write_sample(speech.split, runner.jobs, work, options.max_speakers, max_utterances)
        accumulate = ["kaldi-ev", "acc-train", "--job=JOB", "--max-skipped=1", *_per_speaker(options.space_opts)]
        if speech.features:
            of_sample = speech.features.replace(f"{speech.split}/JOB/feats", f"{work}/JOB/feats")
            accumulate.append("--feats=" + of_sample.replace(f" {speech.split}/JOB ", f" {work}/JOB "))
        accumulate += [f"{work}/JOB", str(speech.lang), f"{work}/system", f"ark:{work}/stats.JOB"]
        logs = runner.run(f"{log_prefix}_acc.JOB.log", ["[", "!", "-s", work / "JOB/utt2spk", "]", "||", *accumulate])
        if sum(map(int, re.findall(r"; (\d+) speakers with speech$", "\n".join(logs), re.MULTILINE))) < 2:
            return False
        stats = [f"ark:{path}" for path in for_each_job(f"{work}/stats.JOB", runner.jobs) if path.exists()]
        fit = ["kaldi-ev", "est-space", f"--num-threads={threads}", *options.space_opts.split()]
        runner.run(f"{log_prefix}_fit.log", [*fit, speech.lang, work / "system", work / "space", *stats], threads)
        with Outputs() as outputs:
            folder = OutputFolder(target, outputs, mark=MARK)
            folder.move_in("final.ev", work / "space/final.ev", holds_nothing, compare=False)
    return True


def _feature_files(speech: AlignedSpeech) -> tuple[str, ...]:
    """The files that say how the model's features are made. Given features need no options that we cannot follow."""
    if speech.features:
        try:
            FeaturePipeline.load(speech.model.parent)
        except KaldiEvError:
            return "final.mat", "delta_opts"  # which still say which dimensions are deltas
    return _FEATURE_FILES


def _link_system(speech: AlignedSpeech, jobs: int, folder: Path) -> None:
    """Make `folder` an alignment directory of links."""
    sources = {"final.mdl": speech.model, "final.occs": speech.model.with_suffix(".occs")}
    if speech.si_model != speech.model:
        sources["final.alimdl"] = speech.si_model
    sources |= {name: speech.model.parent / name for name in _feature_files(speech)}
    for pattern, given in (("ali.JOB.gz", speech.alignments), ("trans.JOB", speech.transforms)):
        if given:
            sources |= dict(zip(map(str, for_each_job(pattern, jobs)), for_each_job(given, jobs), strict=True))
    folder.mkdir()
    (folder / "num_jobs").write_text(f"{jobs}\n")
    for name, source in sources.items():
        if source.exists():
            (folder / name).symlink_to(source.absolute())


def _write_sample(split: Path, jobs: int, work: Path, max_speakers: int, max_utterances: int | None) -> None:
    """Write the data directories `work`/JOB: the jobs' own, less what is not in the sample."""
    parts = for_each_job(f"{split}/JOB", jobs)
    speakers = [DataDir(part, pairs := read_pairs(part / "utt2spk"), list(pairs)).speakers() for part in parts]
    chosen = set(evenly(list(itertools.chain(*speakers)), max_speakers))
    for part, utterances_of in zip(parts, speakers, strict=True):
        utt2spk = {
            utterance: speaker
            for speaker, utterances in utterances_of.items()
            if speaker in chosen
            for utterance in evenly(utterances, max_utterances or len(utterances))
        }
        (folder := work / part.name).mkdir()
        feats = (line for line in read_keyed(part / "feats.scp").items() if line[0] in utt2spk)
        (folder / "utt2spk").write_bytes(encode_lines(utt2spk.items()))
        (folder / "feats.scp").write_bytes(encode_lines(feats))
        if (part / "cmvn.scp").exists():
            (folder / "cmvn.scp").symlink_to((part / "cmvn.scp").absolute())


def _per_speaker(fit_options: str) -> list[str]:
    """Those of est-space's options that acc-train needs too."""
    joined = re.sub(r"(--[\w-]+) (?!--)", r"\1=", " ".join(fit_options.split())).split()
    return [word for word in joined if word[2:].split("=")[0].replace("-", "_") in PER_SPEAKER_OPTIONS]
