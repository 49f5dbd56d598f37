"""The passes of a decode as jobs, which pipe adapted likelihoods into Kaldi's decoder."""

from __future__ import annotations

import shlex
import shutil
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from kaldi_ev.adapt.posterior_source import PosteriorSource
from kaldi_ev.files.paths import same_bytes
from kaldi_ev.files.text import by_key, encode_lines, read_keyed
from kaldi_ev.jobs.found_jobs import Found, find_speakers
from kaldi_ev.jobs.found_transforms import FoundTransforms
from kaldi_ev.jobs.model_choice import ModelChoice
from kaldi_ev.jobs.pass_job import PassJob
from kaldi_ev.jobs.runner import Runner, for_each_job, kaldi
from kaldi_ev.jobs.speech import Evidence, ModelFiles, Speech, pipe_features
from kaldi_ev.jobs.transform_jobs import TransformJob
from kaldi_ev.jobs.workspace import check_skipped, count_lines, move_results, say
from kaldi_ev.kaldi.lang_dir import silence_phones
from kaldi_ev.kaldi.model_dir import are_paired
from kaldi_ev.kaldi.model_file import load_model
from kaldi_ev.methods.chain import Chain
from kaldi_ev.options import COUNT, JobOptions, PlanOptions, ProfileOptions, RunnerOptions, SpeakerOptions, option
from kaldi_ev.pipeline.finding import require_finder
from kaldi_ev.pipeline.plan import Plan


@dataclass(frozen=True)
class DecodingOptions(JobOptions, SpeakerOptions, PlanOptions, RunnerOptions):
    """The options of a decode's jobs."""

    alignment_model: Path | None = option(
        None,
        Path,
        "The model for the first pass. If it is not the system's own, that pass is not adapted.  "
        "[default: final.alimdl, or else final.mdl]",
    )
    adapt_model: Path | None = option(
        None, Path, "The model to adapt, with its final.ev beside it.  [default: final.mdl]"
    )
    final_model: Path | None = option(
        None, Path, "The model to recognise with, if it was trained further, as by MMI.  [default: final.mdl]"
    )
    max_mem: int | None = option(None, int, "The most bytes to use in determinising a lattice.")
    max_fmllr_jobs: int = option(25, COUNT, "The most jobs that run at one time when adapting again.")


class Decoding:
    """A decode into the guarded directory `target`, with a `graph` directory and the models of `choice`.

    Once speakers are `found`, the jobs get a split by those, and the results are dealt out to the user's again.
    """

    def __init__(
        self, runner: Runner, target: Path, graph: Path, choice: ModelChoice, options: DecodingOptions
    ) -> None:
        self._runner, self._target, self._graph, self._choice, self._options = runner, target, graph, choice, options
        self._si_model = Path(choice.si_model.name)
        self._first_model = options.alignment_model or self._si_model
        self._models = ModelFiles(Path(choice.model.name), self._first_model, choice.space, silence_phones(graph))
        is_own = same_bytes(self._first_model, self._si_model)  # a model of the user's is used as it is
        self.plan = Plan.of(replace(options, quick_first_pass=options.quick_first_pass and is_own), bool(choice.space))
        self.found: Found | None = None
        self._profiles = ProfileOptions()

    def use_profiles(self, profiles: ProfileOptions, for_all: bool) -> None:
        """Start each speaker from their profile, in the passes that follow. `for_all` says that nobody lacks one."""
        self._profiles = profiles
        if profiles.profile_only and for_all:
            self.plan = self.plan.single_search()

    def find_speakers(self, speech: Speech, most_jobs: int) -> Found:
        """Find the speakers of `speech`, for the passes that follow."""
        space = require_finder(self._models.space or speech.system / "final.ev").path
        say("finding the speakers")
        self.found = find_speakers(self._runner, self._target / "log", speech, space, self._models.model, most_jobs)
        return self.found

    def first_pass(self, speech: Speech, si_dir: Path, flags: Sequence[str] = ()) -> None:
        """Write the lattices of the first pass into the guarded directory `si_dir`. `flags` are for the decoder."""
        assert self.plan.first
        models = self._models
        if self.plan.first.options.method == "si":
            say("first pass, with the unadapted model")
            models = ModelFiles(self._first_model, None, None, [])
        else:
            say("first pass, with an adapted model")
        job = PassJob(self._own(speech), models, self.plan.first, "", self._options.num_threads, self._profiles)
        lattices = self._search(job, si_dir / "log/decode.JOB.log", flags, speech)
        move_results(self._dealt(lattices, job.speech, speech), si_dir, speech.jobs, "lat.JOB.gz")

    def main_passes(self, speech: Speech, si_dir: Path, flags: Sequence[str] = ()) -> None:
        """Write the lattices and the transforms, from those of the first pass in `si_dir`."""
        options, work, own = self._options, self._runner.work, self._own(speech)
        final = load_model(options.final_model or speech.system / "final.mdl")
        is_other = not final.gmm.matches(self._choice.model.gmm.fingerprint)
        takes_means = Chain.parse(options.method).transforms and are_paired(self._choice.model, final)
        found = self.found and FoundTransforms(self.found)
        transforms = found.own if found else work / "trans.JOB"
        job = PassJob(own, self._models, self.plan.main, "", options.num_threads, self._profiles, transforms=transforms)
        if is_other and takes_means:
            job = replace(job, further=Path(final.name))

        say("adapting and decoding")
        if self.plan.first:
            job = replace(job, posteriors=self._posteriors(self._dealt(si_dir, speech, own)))
        lattices = self._search(job, self._target / "log/decode.JOB.log", flags, speech)

        if self.plan.last:
            say("adapting again, from the new lattices")
            lattices = self._rescore(replace(job, how=self.plan.last, posteriors=self._posteriors(lattices)), lattices)

        lattices = self._dealt(lattices, own, speech)
        if found:
            output = f"ark:{work}/trans.JOB"
            by_label = TransformJob(speech, self._models, options, self._posteriors(lattices), output)
            found.to_user(self._runner, self._target / "log/fmllr_labels.JOB.log", by_label)
        if is_other and not takes_means:
            say(f"rescoring with {final.name}, which takes the transforms but not the adapted means")
            lattices = self._rescore_with(Path(final.name), speech, lattices)
        move_results(work, self._target, speech.jobs, "trans.JOB")
        move_results(lattices, self._target, speech.jobs, "lat.JOB.gz")

    def _own(self, speech: Speech) -> Speech:
        """The speech as the jobs that adapt take it."""
        return self.found.speech if self.found else replace(speech, per_utt=self._options.per_utt)

    def _folder(self, name: str) -> Path:
        folder = self._runner.work / name
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        return folder

    def _search(self, job: PassJob, log_file: Path, flags: Sequence[str], user: Speech) -> Path:
        """Run a pass that searches, and return the folder of its lattices."""
        options, limits, out = self._options, job.how.search, self._folder("searched")
        assert limits
        decoder = ["latgen-faster-mapped", "--allow-partial=true", f"--word-symbol-table={self._graph}/words.txt"]
        if options.num_threads > 1:
            decoder[:1] = "latgen-faster-mapped-parallel", f"--num-threads={options.num_threads}"
        decoder += [*flags, f"--acoustic-scale={limits.acwt}", f"--beam={limits.beam:g}"]
        decoder += [f"--max-active={limits.max_active}", f"--lattice-beam={limits.lattice_beam:g}"]
        if limits.min_active:
            decoder.append(f"--min-active={limits.min_active}")
        if options.max_mem:
            decoder.append(f"--max-mem={options.max_mem}")
        search = kaldi(*decoder, job.models.model, self._graph / "HCLG.fst", "ark:-", "ark:-", f"ark,t:{out}/words.JOB")
        self._runner.run(log_file, replace(job, reader=f"{search} | {_into(out)}"), job.speech.jobs, threaded=True)
        done = count_lines(out / "words.JOB", job.speech.jobs)
        check_skipped(done, user.count(), options.max_skipped, log_file, quiet=job.how is self.plan.first)
        return out

    def _rescore(self, job: PassJob, lattices: Path) -> Path:
        out, runner, most = self._folder("rescored"), self._runner, self._options.max_fmllr_jobs
        rescore = kaldi("lattice-rescore-mapped", job.models.model, f"ark:{_out_of(lattices)} |", "ark,o:-", "ark:-")
        if job.speech.jobs > most:
            runner = replace(runner, words=[*runner.words, "--max-jobs-run", str(most)])
        job = replace(job, reader=f"{rescore} | {_into(out)}")
        runner.run(self._target / "log/reestimate.JOB.log", job, job.speech.jobs, threaded=True)
        return out

    def _rescore_with(self, model: Path, speech: Speech, lattices: Path) -> Path:
        out = self._folder("final")
        by_label = [] if self.found or self._options.per_utt else [f"--utt2spk=ark:{speech.split}/JOB/utt2spk"]
        transform = kaldi("transform-feats", *by_label, f"ark:{self._runner.work}/trans.JOB", "ark:-", "ark:-")
        rescore = kaldi("gmm-rescore-lattice", model, f"ark:{_out_of(lattices)} |", "ark,s,cs:-", "ark:-")
        job = partial(pipe_features, speech, model, f"{transform} | {rescore} | {_into(out)}")
        self._runner.run(self._target / "log/acoustic_rescore.JOB.log", job, speech.jobs)
        return out

    def _posteriors(self, lattices: Path) -> Evidence:
        convert = kaldi("lattice-to-post", f"--acoustic-scale={self._options.acwt}", "ark:-", "ark:-")
        kind = "ark" if self.found else "ark,s"  # the speakers found do not sort as their utterances do
        return Evidence(f"{kind}:{_out_of(lattices)} | {convert} |", PosteriorSource.FIRST_PASS)

    def _dealt(self, lattices: Path, old: Speech, new: Speech) -> Path:
        """A folder with the `lattices` of the split `old`, for the jobs of the split `new`."""
        if not self.found:
            return lattices
        out, logs = self._folder("dealt"), self._target / "log"
        index = kaldi("lattice-copy", "ark:-", f"ark,scp:{out}/JOB.ark,{out}/JOB.scp")
        self._runner.shell(logs / "index_lattices.JOB.log", f"{_out_of(lattices)} | {index}", old.jobs)
        places = {utt: at for scp in for_each_job(out / "JOB.scp", old.jobs) for utt, at in read_keyed(scp).items()}
        for path, part in zip(for_each_job(out / "new.JOB", new.jobs), new.parts(), strict=True):
            path.write_bytes(encode_lines((utt, places[utt]) for utt in by_key(part) if utt in places))
        copy = kaldi("lattice-copy", "scp:-", "ark:-")
        self._runner.shell(logs / "deal_lattices.JOB.log", f"{copy} <{out}/new.JOB | {_into(out)}", new.jobs)
        return out


def _out_of(folder: Path) -> str:
    return f"gunzip -c {shlex.quote(f'{folder}/lat.JOB.gz')}"


def _into(folder: Path) -> str:
    return f"gzip -c >{shlex.quote(f'{folder}/lat.JOB.gz')}"
