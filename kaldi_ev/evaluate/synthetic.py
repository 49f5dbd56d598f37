"""A synthetic corpus, made from a seed, in Kaldi's real file formats. It is not speech.

Words are strings of three-state phones. Speakers move the means along a few hidden directions, plus noise.
"""

from __future__ import annotations

import gzip
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.random import Generator

from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.ownership import OutputFolder
from kaldi_ev.files.text import encode_lines
from kaldi_ev.kaldi.lexicon import LEXICON
from kaldi_ev.kaldi.model_file import Mixtures, encode_model
from kaldi_ev.kaldi.transitions import HmmState, Transitions
from kaldi_ev.model.gmm import Gmm
from kaldi_ev.tables.matrices import encode_integers
from kaldi_ev.tables.table_writer import encode_indexed
from kaldi_ev.util.arrays import Array, with_ones

_PHONES, _STATES, _MIXTURE, _DIM, _WORDS, _HIDDEN = 13, 3, 2, 13, 40, 4  # phone 1 is silence
_STAY = 0.6
_Files = dict[Path, bytes]


@dataclass(frozen=True)
class _Language:
    """What all speakers share: each word's phones, the Gaussians' means, and the directions of voices."""

    lexicon: list[Array]
    means: Array  # (G, D)
    directions: Array  # (G, D, hidden)

    @staticmethod
    def draw(random: Generator) -> _Language:
        lexicon = {tuple(random.integers(2, _PHONES + 1, size=random.integers(2, 4))) for _ in range(_WORDS)}
        states = np.repeat(random.normal(0, 0.4, (_PHONES * _STATES, _DIM)), _MIXTURE, axis=0)
        means = states + random.normal(0, 0.2, states.shape)
        smooth = np.einsum("ge,deh->gdh", with_ones(means), random.normal(0, 0.08, (_DIM, _DIM + 1, _HIDDEN)))
        local = np.repeat(random.normal(0, 0.07, (_PHONES, _DIM, _HIDDEN)), _STATES * _MIXTURE, axis=0)
        return _Language([np.array(word) for word in sorted(lexicon)], means, smooth + local)

    def utterance(self, random: Generator, means: Array) -> tuple[list[str], Array, Array]:
        """A random utterance by the speaker with these `means`: its words, transition-ids and features.

        A state's self-loop has the id 2 pdf + 1, and its exit the next.
        """
        words = random.integers(len(self.lexicon), size=random.integers(5, 10))
        pdfs = _pdfs(np.concatenate([[1], *(self.lexicon[word] for word in words), [1]]))
        lengths = random.geometric(1 - _STAY, len(pdfs))
        frames = np.repeat(pdfs, lengths)
        ids = 2 * frames + 1
        ids[np.cumsum(lengths) - 1] += 1
        centres = means[_MIXTURE * frames + random.integers(_MIXTURE, size=len(frames))]
        return [f"W{word + 1}" for word in words], ids, (centres + random.normal(size=centres.shape)).astype("f4")


def _pdfs(phones: Array) -> Array:
    """The pdf-ids of the phones' states, in order."""
    return ((phones[:, None] - 1) * _STATES + np.arange(_STATES)).ravel()


def transitions(phones: int) -> Transitions:
    """A transition model of so many left-to-right phones of three states, each state with a pdf of its own."""
    hmm = [HmmState(state, state, [(state, _STAY), (state + 1, 1 - _STAY)]) for state in range(_STATES)]
    pdfs = np.arange(phones * _STATES)
    return Transitions(
        [[*hmm, HmmState(-1, -1, [])]],
        dict.fromkeys(range(1, phones + 1), 0),
        np.stack([pdfs // _STATES + 1, pdfs % _STATES, pdfs, pdfs], axis=1),
        np.log([1, *[_STAY, 1 - _STAY] * len(pdfs)]).astype(np.float32),
    )


def _model(language: _Language) -> bytes:
    """The bytes of a speaker-independent final.mdl for the language."""
    variances = 1 + (language.directions**2).sum(axis=2)  # over all speakers
    sizes = np.full(_PHONES * _STATES, _MIXTURE)
    gmm = Gmm(np.full(len(variances), 1 / _MIXTURE), language.means, variances, sizes)
    return encode_model(transitions(_PHONES), Mixtures.of(gmm))


def _tree() -> bytes:
    """The bytes of a tree that asks for the phone, and then for its state."""
    leaves = (" ".join(f"CE {pdf}" for pdf in _pdfs(np.array([phone]))) for phone in range(1, _PHONES + 1))
    phones = " ".join(f"TE -1 {_STATES} ( {each} )" for each in leaves)
    return f"ContextDependency 1 0 ToPdf TE 0 {_PHONES + 1} ( NULL {phones} ) EndContextDependency\n".encode()


def _graph(language: _Language) -> bytes:
    """The bytes of an HCLG.fst that loops over the words and silence, with transition-ids in and words out."""
    import kaldifst

    arcs, states = [], 1
    for word, phones in enumerate([np.array([1]), *language.lexicon]):
        arcs.append((0, states, 0, word, 0.5 if word else 0))
        pdfs = _pdfs(phones).tolist()
        for place, pdf in enumerate(pdfs, 1):
            onwards = states + 1 if place < len(pdfs) else 0
            arcs += [(states, states, 2 * pdf + 1, 0, 0.05), (states, onwards, 2 * pdf + 2, 0, 0.09)]
            states += 1
    with tempfile.NamedTemporaryFile() as file:
        kaldifst.StdConstFst(kaldifst.compile(encode_lines([*arcs, (0,)]).decode())).write(file.name)
        return file.read()


def _part(root: Path, part: str, speakers: int, utterances: int, language: _Language, random: Generator) -> _Files:
    """Draw speakers and their utterances: the files of data/<part>, its features, and for train the alignments."""
    archive = (root / "feats" / f"{part}.ark").absolute()
    feats, alignments = {}, bytearray()
    lists: dict[str, list[list[str]]] = {name: [] for name in ("text", "utt2spk", "spk2utt")}
    for speaker in (f"{part}{number:02}" for number in range(speakers)):
        means = language.means + language.directions @ random.normal(size=_HIDDEN)
        means += random.normal(0, 0.05, means.shape)
        keys = [f"{speaker}-{number:02}" for number in range(utterances)]
        lists["spk2utt"].append([speaker, *keys])
        for key in keys:
            words, ids, frames = language.utterance(random, means)
            lists["text"].append([key, *words])
            lists["utt2spk"].append([key, speaker])
            feats[key] = frames
            alignments += key.encode() + b" \0B" + encode_integers(ids)
    files = {root / "data" / part / name: encode_lines(rows) for name, rows in lists.items()}
    files[archive], files[root / "data" / part / "feats.scp"] = encode_indexed(feats, archive)
    if part == "train":
        files[root / "exp/mono_ali/ali.1.gz"] = gzip.compress(alignments, mtime=0)
    return files


def write_corpus(root: Path, seed: int = 0) -> None:
    """Write data/{train,test,lang}, their features, exp/mono_ali and exp/mono/graph under `root`."""
    random = np.random.default_rng(seed)
    language = _Language.draw(random)
    words = [("<eps>", 0), *((f"W{number}", number) for number in range(1, len(language.lexicon) + 1))]
    files = _part(root, "train", 40, 12, language, random) | _part(root, "test", 12, 8, language, random)
    files[root / "exp/mono_ali/final.mdl"] = _model(language)
    files[root / "exp/mono_ali/tree"] = _tree()
    files[root / "exp/mono_ali/num_jobs"] = b"1\n"
    files[root / "exp/mono_ali/cmvn_opts"] = b"--norm-means=false\n"
    files[root / "exp/mono_ali/delta_opts"] = b"--delta-order=0\n"
    pronunciations = [np.array([1]), *language.lexicon]  # the word 0 is a pause
    for lang in (root / "data/lang", root / "exp/mono/graph"):
        files[lang / "words.txt"] = encode_lines(words)
        files[lang / "phones.txt"] = encode_lines([("<eps>", 0), *((f"p{n}", n) for n in range(1, _PHONES + 1))])
        files[lang / "phones/silence.csl"] = b"1\n"
        files[lang / LEXICON] = encode_lines([word, word, *phones] for word, phones in enumerate(pronunciations))
    files[root / "exp/mono/graph/HCLG.fst"] = _graph(language)

    with Outputs() as outputs:
        folders = {parent: OutputFolder(parent, outputs, refuses=True) for parent in {path.parent for path in files}}
        for path, data in files.items():
            folders[path.parent].put(path.name, data)
