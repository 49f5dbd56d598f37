"""One job of a decode's pass. It has a module of its own so that the job loads no code for training."""

import logging
from dataclasses import dataclass
from pathlib import Path

from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.text import read_pairs
from kaldi_ev.jobs.runner import of_job
from kaldi_ev.jobs.speech import Evidence, ModelFiles, Speech
from kaldi_ev.kaldi.model_file import load_model
from kaldi_ev.kaldi.voices import VoiceWriter
from kaldi_ev.options import ProfileOptions
from kaldi_ev.pipeline.adapted_table import TableAdapter
from kaldi_ev.pipeline.plan import Pass
from kaldi_ev.pipeline.profile_folder import ProfileFolder

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class PassJob:
    """Adapts to each speaker as `how` says, and writes the likelihoods into `reader`, a line of bash.

    `transforms` is a path for the speakers' transforms. `further` is a model that takes over the adaptation.
    """

    speech: Speech
    models: ModelFiles
    how: Pass
    reader: str
    threads: int
    profiles: ProfileOptions
    posteriors: Evidence | None = None
    transforms: Path | None = None
    further: Path | None = None

    def __call__(self, job: int) -> None:
        """Run the job with this number."""
        space = self.models.space or "no final.ev"
        log.info("adapting with %s for %s: %s", space, self.further or self.models.model, self.how)
        (model, models), how = self.models.load(), self.how
        further = load_model(self.further) if self.further else None
        adaptation = how.adaptation(models, with_transform=bool(self.transforms))
        of_speaker = None
        if self.profiles.profiles and adaptation.adapts:
            folder = ProfileFolder(self.profiles.profiles, models.si_model, model.name)
            labels = read_pairs(self.speech.split / f"{job}/utt2spk") if self.speech.per_utt else {}
            of_speaker = folder.adaptations(adaptation, self.profiles.profile_only, labels)
        with Outputs() as outputs:
            reader = f"ark:| {of_job(self.reader, job)}"
            likes = VoiceWriter("likes", reader, further or model, outputs, not how.search, how.shortlist)
            transforms = None
            if self.transforms:
                transforms = VoiceWriter("trans", f"ark:{of_job(self.transforms, job)}", model, outputs)
            adapter = TableAdapter(adaptation, likes, how.incremental, further, self.threads, of_speaker)
            log.info("%s", adapter.write(self.speech.speakers(job, model, self.posteriors), transforms))
