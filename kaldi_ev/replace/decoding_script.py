"""Running a recipe's own decoding script, with our passes in place of its jobs that search and estimate.

Our first pass takes the place of the search in steps/decode.sh. The later jobs are only noted, up to the one that is to
write the lattices, and our other passes then stand in for them all. The script splits, checks and scores as ever.
"""

import contextlib
import logging
import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.jobs.decoding_jobs import Decoding, DecodingOptions
from kaldi_ev.jobs.found_jobs import Found
from kaldi_ev.jobs.model_choice import choose_models
from kaldi_ev.jobs.runner import Runner
from kaldi_ev.jobs.speech import Speech
from kaldi_ev.jobs.workspace import RESULTS, script_name, workspace
from kaldi_ev.kaldi.graph import check_graph
from kaldi_ev.methods.chain import Chain
from kaldi_ev.options import dashed, declared
from kaldi_ev.replace.kaldi_scripts import Role
from kaldi_ev.replace.private_copy import DONE, RUN_OWN, Event, PrivateCopy, Variables, with_arguments
from kaldi_ev.replace.script_jobs import ScriptJob, Stage, without_transform
from kaldi_ev.usage.parsing import parse

log = logging.getLogger(__name__)
_LATTICES = re.compile(r"ark: *\| *gzip -c *> *(\S+)/lat\.JOB\.gz *")
_OURS_TO_SET = ("--determinize-lattice", "--num-threads")  # flags of the script's decoder


class NotForUsError(KaldiEvError):
    """Eigenvoices have nothing to add to this decode, so Kaldi's own script is to run, whatever the options."""


class DecodingScript:
    """One run of a script that writes into the guarded directory `target`. `given` are the user's options of ours."""

    def __init__(self, script: PrivateCopy, target: Path, work: Path, given: Mapping[str, Any]) -> None:
        self._script, self._target, self._given = script, target, given
        self._runner = Runner([], work)
        self._variables = Variables()
        self._left_out: list[ScriptJob] = []
        self._found: Found | None = None

    def run(self, arguments: Sequence[str]) -> int:
        """Run the script, and return its status. KaldiEvError says that we cannot do this decode."""
        status = self._script.run(script_name(), arguments, self._answer)
        if self._left_out:
            raise KaldiEvError("the script needs the files of a job that we exchange")
        return status

    def _answer(self, event: Event) -> str:
        if event.kind == "begin":
            return with_arguments(event.words)
        if event.kind == "exit":
            return DONE
        if event.kind != "first" or not self._variables:  # within steps/decode.sh, the variables are that script's
            self._variables = event.variables
        if event.kind == "call":
            return self._call(event.words)
        job = ScriptJob.parse(event.words)
        if event.kind == "first":
            return self._first_pass(job, event.variables)
        self._left_out.append(job)
        if event.kind == "last":
            self._main_passes(job)
            self._left_out.clear()
        return DONE

    def _call(self, words: list[str]) -> str:
        """The bash that runs steps/decode.sh with a hook at its search."""
        click.get_current_context().with_resource(workspace(Path(words[-1]), RESULTS))  # also if we give way
        self._decoding(self._options(), None, None)  # which gives way, if it must, before any work
        if self._given.get("one_pass"):  # the script wants to see a first pass all the same
            si_dir = self._runner.work
            (si_dir / "lat.1.gz").touch()
            return f'si_dir={shlex.quote(str(si_dir))}; echo "$nj" >"$si_dir/num_jobs"'
        with contextlib.suppress(KaldiEvError):
            script = PrivateCopy.of(Path(words[0]), Role.DECODE, is_first_pass=True)
            return shlex.join(["bash", "-c", script.text, *words])
        return RUN_OWN

    def _first_pass(self, job: ScriptJob, variables: Variables) -> str:
        search = job.stages[0]
        if len(search.arguments) != 4 or not (lattices := _LATTICES.fullmatch(search.arguments[3])):
            return RUN_OWN
        speech = Speech(variables.path("sdata"), job.jobs, self._system, search.arguments[2])
        options = self._options(search, "first_", alignment_model=search.arguments[0])
        self._decoding(options, speech, search).first_pass(speech, Path(lattices[1]), _flags(search))
        return DONE

    def _main_passes(self, last: ScriptJob) -> None:
        searches = [stage for job in self._left_out if (stage := job.stage("gmm-latgen-faster"))]
        search, rescoring = searches[-1] if searches else None, last.stage("gmm-rescore-lattice")
        if not (scorer := rescoring or search) or len(scorer.arguments) != 4 or (search and len(search.arguments) != 4):
            raise KaldiEvError("the script's search writes more than lattices")
        features, transforms = without_transform(scorer.arguments[2])
        if not transforms:
            raise KaldiEvError("the script's features do not end with the speakers' transforms")
        speech = Speech(self._variables.path("sdata"), last.jobs, self._system, features)
        decoding = self._decoding(self._options(search, final_model=scorer.arguments[0]), speech, search)
        decoding.main_passes(speech, self._variables.path("si_dir"), _flags(search) if search else ())

    @property
    def _system(self) -> Path:
        return self._variables.path("srcdir")

    def _options(self, search: Stage | None = None, prefix: str = "", **from_job: str) -> DecodingOptions:
        """The script's variables, then the limits that its `search` really has, and then the user's options of ours."""
        names = {each.name for each in declared(DecodingOptions)} & self._script.options
        values = {name: self._variables.get(name) for name in names}
        for name in ("beam", "max_active", "lattice_beam") if search else ():
            if prefix + name != "first_lattice_beam" or not values.get(prefix + name):
                values[prefix + name] = search and search.option(dashed(name))
        flags = [f"--{dashed(name)}={value}" for name, value in (values | from_job).items() if value]
        return replace(parse(DecodingOptions, flags), **self._given)

    def _decoding(self, options: DecodingOptions, speech: Speech | None, search: Stage | None) -> Decoding:
        """Our side of the decode, with the speakers of `speech` found, if they are to be and can be."""
        graph = self._variables.path("graphdir")
        if self._variables.path("dir").resolve() != self._target.resolve():
            raise KaldiEvError("the script's $dir is not its last argument")
        if search and Path(search.arguments[1]) != graph / "HCLG.fst":
            raise KaldiEvError("the script searches another graph than $graphdir/HCLG.fst")
        choice = choose_models(self._system, options.method, True, options.alignment_model, options.adapt_model)
        if not (options.per_utt or options.one_pass or options.incremental):  # Kaldi's scripts lack these modes
            if not choice.space and Chain.parse(options.method).uses_space:
                raise NotForUsError(f"there is no final.ev for {choice.model.name} (steps_ev/train_ev.sh makes one)")
            if options.fmllr_update_type == "none":
                raise KaldiEvError("--fmllr-update-type is none")
        check_graph(graph, choice.model)
        runner = replace(self._runner, words=self._variables.get("cmd", "run.pl").split(), threads=options.num_threads)
        decoding = Decoding(runner, self._target, graph, choice, options)
        decoding.found = self._found
        if speech and options.find_speakers and not (options.per_utt or self._found):
            try:
                self._found = decoding.find_speakers(speech, speech.jobs)
            except KaldiEvError as error:
                log.warning("%s. Until then the speakers are those of utt2spk", error)
                self._given = {**self._given, "find_speakers": False}
        return decoding


def _flags(search: Stage) -> list[str]:
    return [flag for flag in search.flags if not flag.startswith(_OURS_TO_SET)]
