"""Making the features of a data directory from its audio, by jobs."""

from functools import partial
from pathlib import Path

from kaldi_ev.audio.extractor import Configs, Extractor
from kaldi_ev.audio.sound import SoundReader
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.text import by_key, encode_configs, encode_lines, read_keyed, read_pairs
from kaldi_ev.jobs.runner import Runner, for_each_job
from kaldi_ev.pipeline.speech_input import by_recording, raw_features, read_segments
from kaldi_ev.tables.table_writer import TableWriter


def make_features(runner: Runner, log_file: Path, data: Path, configs: Configs, most_jobs: int) -> dict[str, str]:
    """Give the directory `data` what steps/make_mfcc.sh would. Returns why each utterance without features has none."""
    extractor, segments = Extractor(configs, data / "conf"), read_segments(data)
    recordings = list(by_recording(read_pairs(data / "utt2spk"), segments).values())
    parts = [[utt for utts in recordings[job::most_jobs] for utt in utts] for job in range(most_jobs)]
    (data / "data").mkdir()
    jobs = min(most_jobs, len(recordings))
    of_jobs = runner.run(log_file, partial(_job, data, configs, parts), jobs)
    outcomes = by_key({utt: outcome for part in of_jobs for utt, outcome in part.items()})

    places = {utt: at for scp in for_each_job(data / "data/raw.JOB.scp", jobs) for utt, at in read_keyed(scp).items()}
    with Outputs() as outputs:
        outputs.put(data / "feats.scp", encode_lines(by_key(places).items()))
        outputs.put(data / "utt2num_frames", encode_lines(pair for pair in outcomes.items() if pair[0] in places))
        outputs.put(data / "frame_shift", encode_lines([[f"{extractor.frame_seconds:g}"]]))
        for name, contents in encode_configs(configs).items():
            outputs.put(data / "conf" / name, contents)
    return {utt: cause for utt, cause in outcomes.items() if isinstance(cause, str)}


def _job(data: Path, configs: Configs, parts: list[list[str]], job: int) -> dict[str, int | str]:
    """Write one job's features. Returns each utterance's number of frames, or why it has none."""
    extractor, stem = Extractor(configs, data / "conf"), (data / f"data/raw.{job}").absolute()
    outcomes: dict[str, int | str] = {}
    with Outputs() as outputs:
        writer = TableWriter(f"ark,scp:{stem}.ark,{stem}.scp", outputs)
        for utt, raw in raw_features(data, parts[job - 1], SoundReader(extractor.rate), extractor):
            outcomes[utt] = raw if isinstance(raw, str) else len(raw)
            if not isinstance(raw, str):
                writer.write_floats(utt, raw)
    return outcomes
