#!/usr/bin/env python3
"""Measures enrolment: each speaker's first utterances are enrolled with their transcripts, and the rest are decoded.

Usage: egs/experiments/enrolment.py egs/<corpus>/s5 [<regex of runs>]
A run is named <set>.<utterances enrolled>.<system>, such as cv.2.profile-only. Stored runs are not repeated.
The recipe's run.sh must have run. egs/experiments/report.py makes the tables.
"""

from __future__ import annotations

import itertools
import re
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import kaldiio
from bench import CONFIG, TEST_SET, enter_recipe, run
from finding import search_of, write_data
from hypotheses import Run, at_best_weight

from kaldi_ev import System
from kaldi_ev.files.text import encode_lines, read_keyed, read_lists, read_options, read_pairs, read_spk2utt

AMOUNTS = 1, 2, 5
KALDIS = "unadapted", "fmllr", "basis", "map"
OURS = {"profile-only": "--profile-only true", "refined": "--per-utt true"}
UNTRANSCRIBED = "untranscribed"  # the profile alone, from the same speech without its transcripts
CHANGED = "phone", "noise"  # LibriSpeech's dev with its audio changed. Their speakers enrol on dev itself
_FEWEST_CLIPS = 8  # of a speaker of cv
_SI, _SAT = "exp/tri3/final.alimdl", "exp/tri3/final.mdl"


def sets_of(corpus: str) -> list[str]:
    """The test sets whose speakers enrol on the set itself."""
    return ["cv", "dev"] if corpus == "mini_librispeech" else [Path(TEST_SET[corpus]).name]


def runs_of(corpus: str) -> list[tuple[str, int, str]]:
    """Each test set of the corpus, with each amount enrolled and each system. `alone` is ours with no profile."""
    runs = [*itertools.product(sets_of(corpus), AMOUNTS, ["alone", *KALDIS, *OURS])]
    runs += itertools.product(sets_of(corpus), [2], [UNTRANSCRIBED])
    return runs + [*itertools.product(CHANGED, AMOUNTS, ["alone", "refined"])] * (corpus == "mini_librispeech")


@dataclass(frozen=True)
class Trial:
    """A `test_set` whose speakers each enrol on so many utterances, `amount`, and are tested on the later ones."""

    corpus: str
    test_set: str
    amount: int

    @property
    def folder(self) -> Path:
        """Where the trial's data directories and adapted files are."""
        return Path(f"data/enrolment/{self.test_set}.{self.amount}")

    @property
    def lang(self) -> str:
        """The lang directory that has the test set's words."""
        return "data/lang_cv" if self.test_set == "cv" else "data/lang"

    def prepare(self) -> None:
        """Write three data directories: `first`; `later`, with the first's means; and `own`, with each utterance's."""
        if (self.folder / "own/cmvn.scp").exists():
            return
        source = Path("data", self.test_set)
        enrolled = Path(TEST_SET[self.corpus]) if self.test_set in CHANGED else source
        utt2spk, speakers = read_pairs(enrolled / "utt2spk"), read_spk2utt(enrolled / "spk2utt").values()
        speakers = [utts for utts in speakers if self.test_set != "cv" or len(utts) >= _FEWEST_CLIPS]
        tested = read_pairs(source / "utt2spk")
        first = {utt: utt for utts in speakers for utt in utts[: self.amount]}
        later = {utt: utt for utts in speakers for utt in utts[self.amount :] if utt in tested}
        write_data(enrolled, self.folder / "first", first, utt2spk)
        write_data(source, self.folder / "later", later, utt2spk)
        write_data(source, self.folder / "cold", later, later)
        run(f"""cd {self.folder}; cp first/cmvn.scp later; rm later/cmvn.ark
            mkdir -p own; cp later/{{feats.scp,text,utt2spk,spk2utt}} own; cp cold/cmvn.scp own""")

    def features(self, part: str) -> str:
        """The shell words that write the speaker-independent features of `part` into a pipe."""
        data = self.folder / part
        return (
            f"apply-cmvn --utt2spk=ark:{data}/utt2spk scp:{data}/cmvn.scp scp:{data}/feats.scp ark:- | splice-feats "
            "$(cat exp/tri3/splice_opts) ark:- ark:- | transform-feats exp/tri3/final.mat ark:- ark:-"
        )

    def search(self) -> str:
        """The options of Kaldi's decoder that are those of our main pass."""
        config = read_options(Path("conf/decode.config")) if CONFIG[self.corpus] else {}
        limits = {"beam": 13, "max-active": 7000, "lattice-beam": 6, "acwt": 0.083333} | config
        words = [f"--{name}={limits[name]}" for name in ("beam", "max-active", "lattice-beam")]
        acwt = 0.04 if self.test_set == "cv" else limits["acwt"]
        return " ".join([*words, f"--acoustic-scale={acwt}", "--allow-partial=true"])

    def adapt_by_kaldi(self) -> None:
        """Align the first utterances with steps/align_fmllr.sh, and estimate fMLLR, basis fMLLR and MAP from them."""
        folder, first, feats = self.folder, self.folder / "first", f'"ark,s,cs:{self.features("first")} |"'
        if (folder / "map.ark").exists():
            return
        post = f'ali-to-post "ark:gunzip -c {folder}/ali/ali.1.gz |" ark:-'
        speech = f"weight-silence-post 0.01 $(cat {self.lang}/phones/silence.csl) {_SI} ark:- ark:-"
        gpost, by_speaker = f"gmm-post-to-gpost {_SI} {feats} ark:- ark:-", f"--spk2utt=ark:{first}/spk2utt"
        run(f"""steps/align_fmllr.sh --nj 1 --retry-beam 200 {first} {self.lang} exp/tri3 {folder}/ali
            copy-matrix ark:{folder}/ali/trans.1 ark:{folder}/fmllr.ark
            {post} | {speech} | {gpost} | gmm-est-basis-fmllr-gpost {by_speaker} --fmllr-min-count=50 {_SAT} \\
                exp/tri3/fmllr.basis {feats} ark,s,cs:- ark:{folder}/basis.ark
            {post} | gmm-adapt-map {by_speaker} --mean-tau=20 --weight-tau=10 --update-flags=mw {_SI} {feats} \\
                ark,s,cs:- ark:{folder}/map.ark""")

    def search_by_kaldi(self, system: str, graph: str, out: Path) -> str:
        """The shell line of one search by Kaldi. A speaker who got no transform keeps the unadapted lattices."""
        self.adapt_by_kaldi()
        later, feats, program = self.folder / "later", self.features("later"), f"gmm-latgen-faster {self.search()}"
        tail, by_speaker = f'{graph}/HCLG.fst ark:- "ark:| gzip -c >{out}/lat.1.gz"', f"--utt2spk=ark:{later}/utt2spk"
        if system == "unadapted":
            return f"{feats} | {program} {_SI} {tail}"
        if system == "map":
            return f"{feats} | gmm-latgen-map {self.search()} {by_speaker} {_SI} ark:{self.folder}/map.ark {tail}"
        moved = {name for name, matrix in kaldiio.load_ark(f"{self.folder}/{system}.ark") if matrix[:, -1].any()}
        (out / "adapted").write_bytes(encode_lines(p for p in read_pairs(later / "utt2spk").items() if p[1] in moved))
        transform = f"transform-feats {by_speaker} ark:{self.folder}/{system}.ark ark:- ark:-"
        others = f'lattice-copy --exclude={out}/adapted "ark:gunzip -c {out.with_suffix(".unadapted")}/lat.1.gz |"'
        lines = [f"{feats} | subset-feats --include={out}/adapted ark:- ark:- | {transform} | {program} {_SAT} {tail}"]
        return "; ".join([*lines * bool(moved), f'{others} "ark:| gzip -c >{out}/lat.2.gz" || true'])

    def profiles(self, transcribed: bool = True) -> Path:
        """The folder of the speakers' profiles."""
        speech, folder = self.folder / "first", self.folder / ("profiles" if transcribed else "untranscribed_profiles")
        if not transcribed:
            run(f"mkdir -p {speech}_bare; cp {speech}/{{feats.scp,utt2spk}} {speech}_bare")
        if not folder.exists():
            System.load("exp/tri3_ev").enrol_all(self.lang, speech if transcribed else f"{speech}_bare", folder)
        return folder

    def decode(self, system: str) -> Run:
        """Decode the later utterances with one system."""
        graph, options, lm_weights = search_of(self.corpus, self.test_set)
        script = f"steps_ev/decode_ev.sh --nj 1 --skip-scoring true {CONFIG[self.corpus]}{options}"
        made_by = replace(self, amount=AMOUNTS[0]) if system == "alone" else self  # one decode serves every amount
        out = Path(f"exp/tri3_ev/enrolment.{self.test_set}.{made_by.amount}.{system}")
        out.mkdir(exist_ok=True)
        made_by.prepare()
        self.prepare()
        if system in KALDIS:
            command = self.search_by_kaldi(system, graph, out)
        elif system == "alone":
            command = f"{script} {graph} {made_by.folder}/cold {out}"
        else:
            profiles, use = self.profiles(system != UNTRANSCRIBED), OURS.get(system, OURS["profile-only"])
            command = f"{script} --profiles {profiles} {use} {graph} {self.folder}/own {out}"
        if system != "alone" or not (out / "num_jobs").exists():
            print(f"{run(command).cpu:.0f} s of CPU")
        shown = f"egs/experiments/enrolment.py egs/{self.corpus}/s5" if system in KALDIS else command
        return at_best_weight(shown, str(out), graph, read_lists(self.folder / "later/text"), lm_weights)

    def seconds(self) -> float:
        """The average length of a speaker's enrolled speech, pauses included."""
        frames = run(f"feat-to-len scp:{self.folder}/first/feats.scp ark,t:-").output.split()[1::2]
        return sum(map(int, frames)) / 100 / len(read_keyed(self.folder / "first/spk2utt"))


def main(folder: str, wanted: str = "") -> None:
    corpus = enter_recipe(folder)
    for test_set, amount, system in runs_of(corpus):
        name, trial = f"{test_set}.{amount}.{system}", Trial(corpus, test_set, amount)
        if re.search(wanted, name) and not Run.path(corpus, f"enrolment.{name}").exists():
            replace(trial.decode(system), seconds=trial.seconds()).save(corpus, f"enrolment.{name}")


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) in (2, 3) and sys.argv[1][0] != "-" else sys.exit(__doc__)
