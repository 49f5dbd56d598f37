"""Kaldi's own remedy for speech from elsewhere: a SAT model and a basis that are trained again on simulated speech."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from bench import run

from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.text import by_key, encode_lines, read_lists
from kaldi_ev.simulation import effects
from kaldi_ev.simulation.spectra import FeatureKind
from kaldi_ev.tables.matrices import read_matrix
from kaldi_ev.tables.table_reader import read_all
from kaldi_ev.tables.table_writer import TableWriter
from kaldi_ev.util.arrays import blocks, edges
from kaldi_ev.util.sampling import evenly

DATA, MODEL = Path("data/train_simulated"), Path("exp/tri3_retrained")
UTTERANCES_A_SPEAKER = 2  # enough for a full transform, and few enough for many environments
ITERATIONS = 4


def simulate_training_set() -> None:
    """Write DATA: all of data/train under its own keys, with each new speaker in an environment of `effects`."""
    raw = read_all("scp:data/train/feats.scp", read_matrix)
    some = evenly(list(raw.values()), 32)
    kind = FeatureKind.of(np.concatenate([each - each.mean(axis=0) for each in some]))
    assert kind
    babblers = [effects.energies_of(kind.bands(each)) for each in some]
    readers = read_lists("data/train/spk2utt").values()
    speakers = [keys[part] for keys in readers for part in blocks(len(keys), UTTERANCES_A_SPEAKER)]
    DATA.mkdir(exist_ok=True)
    with Outputs() as outputs:
        writer = TableWriter(f"ark,scp:{DATA}/feats.ark,{DATA}/feats.scp", outputs)
        for number, keys in enumerate(speakers):
            clean = np.concatenate([raw[key] for key in keys])
            bands = effects.elsewhere(kind.bands(clean), babblers, np.random.default_rng(number))
            parts = np.split(kind.features(bands, clean), edges([len(raw[key]) for key in keys])[1:-1])
            for key, part in zip(keys, parts, strict=True):
                writer.write_floats(key, part)
    (DATA / "utt2spk").write_bytes(encode_lines(by_key({key: keys[0] for keys in speakers for key in keys}).items()))
    run(f"""cp data/train/text {DATA}
        utils/utt2spk_to_spk2utt.pl {DATA}/utt2spk >{DATA}/spk2utt
        steps/compute_cmvn_stats.sh {DATA}""")


def retrain() -> None:
    """Write MODEL from exp/tri3_ali, with its tree and alignments. Every EM iteration has new transforms."""
    simulate_training_set()
    model, plain = MODEL / "final.mdl", f"ark,s,cs:{MODEL}/feats.ark"
    adapted = f"'ark,s,cs:transform-feats --utt2spk=ark:{DATA}/utt2spk ark:{MODEL}/trans.1 {plain} ark:- |'"
    posteriors = f"'ark,s,cs:gunzip -c {MODEL}/ali.1.gz | ali-to-post ark:- ark:- |'"
    run(f"""mkdir -p {MODEL}; cp exp/tri3_ali/{{final.mdl,final.mat,tree,phones.txt,*_opts}} {MODEL}
        echo 1 >{MODEL}/num_jobs
        cat exp/tri3_ali/ali.?.gz >{MODEL}/ali.1.gz
        kaldi-ev feats {MODEL} {DATA} ark:{MODEL}/feats.ark
        weight-silence-post 0 $(<data/lang/phones/silence.csl) {model} {posteriors} ark:{MODEL}/speech.post""")
    for _ in range(ITERATIONS):
        run(f"""gmm-est-fmllr --spk2utt=ark:{DATA}/spk2utt {model} {plain} ark:{MODEL}/speech.post ark:{MODEL}/trans.1
            gmm-acc-stats {model} {adapted} {posteriors} {MODEL}/acc
            gmm-est --write-occs={MODEL}/final.occs {model} {MODEL}/acc {model}""")
    run(f"""gmm-acc-stats-twofeats {model} {adapted} {plain} {posteriors} {MODEL}/acc
        gmm-est --remove-low-count-gaussians=false {model} {MODEL}/acc {MODEL}/final.alimdl
        rm {MODEL}/{{acc,feats.ark,speech.post}}
        srcdir={MODEL} steps/get_fmllr_basis.sh {DATA} data/lang {MODEL}""")
