"""The job that estimates speakers' feature transforms, in place of gmm-est-fmllr."""

import logging
from dataclasses import dataclass, replace

from kaldi_ev.adapt.em_loop import Adaptation, AdaptationResult
from kaldi_ev.adapt.sat_update import further_transform
from kaldi_ev.adapt.totals import GainTotals
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.jobs.runner import of_job
from kaldi_ev.jobs.speech import Evidence, ModelFiles, Speech
from kaldi_ev.methods.chain import Chain
from kaldi_ev.methods.method import VoiceForm
from kaldi_ev.methods.method_inputs import MethodInputs
from kaldi_ev.options import AdaptOptions
from kaldi_ev.stats.posteriors import Utterance
from kaldi_ev.tables.matrices import read_matrix
from kaldi_ev.tables.table_reader import read_all
from kaldi_ev.tables.table_writer import TableWriter
from kaldi_ev.util.threads import ordered_map
from kaldi_ev.xform.fmllr_solver import identity

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TransformJob:
    """Writes each speaker's transform to the wspecifier `output`, and returns the number of utterances used.

    In SAT training, `earlier` is the path of the transforms so far, and the new ones are to be composed with those.
    """

    speech: Speech
    models: ModelFiles
    options: AdaptOptions
    posteriors: Evidence
    output: str
    earlier: str | None = None
    threads: int = 1

    def __call__(self, job: int) -> int:
        """Run the job with this number."""
        log.info("adapting with %s for %s: %s", self.models.space or "no final.ev", self.models.model, self.options)
        model, models = self.models.load()
        options = replace(self.options, method=Chain.parse(self.options.method).transform_method)
        adaptation = Adaptation(MethodInputs(models, options), self.posteriors.source, VoiceForm.TRANSFORM)
        earlier = read_all(f"ark:{of_job(self.earlier, job)}", read_matrix) if self.earlier else None

        def adapt(item: tuple[str, list[Utterance]]) -> tuple[str, AdaptationResult, int]:
            speaker, utterances = item
            if earlier is None:
                result = adaptation.adapt_speaker(speaker, utterances)
            else:
                result = further_transform(adaptation, utterances, earlier.get(speaker))
            return speaker, result, sum(map(adaptation.can_adapt_on, utterances))

        totals, done = GainTotals(), 0
        with Outputs() as outputs:
            writer = TableWriter(of_job(self.output, job), outputs)
            speakers = self.speech.speakers(job, model, self.posteriors)
            for speaker, result, used in ordered_map(adapt, speakers, self.threads):
                writer.write_floats(speaker, identity(model.gmm.dim) if result.transform is None else result.transform)
                totals.add(result)
                done += used
        totals.report_as_fmllr()
        return done
