#!/usr/bin/env bash
# Trains the small system that comes with kaldi_ev, and writes it into egs/an4/system. Run it after run.sh.
# It is tri3 with half the Gaussians and a tied space, which keeps it under 5 MB.
set -euo pipefail
cd "$(dirname "$0")/.."
. ./path.sh

steps/train_sat.sh 400 1500 data/train data/lang exp/tri2_ali exp/small
# AN4 wants an LM weight of 20. Its grammar's costs are raised, so that the decoder's default of 12 gives the same.
rm -rf data/lang_small
cp -R data/lang data/lang_small
fstmap --map_type=power --power=1.67 data/lang/G.fst data/lang_small/G.fst
rm -rf data/lang_small/tmp
utils/mkgraph.sh data/lang_small exp/small exp/small/graph
kaldi-ev train --space=tied data/train data/lang exp/small exp/small_ev

mkdir -p ../system/graph/phones
cp exp/small_ev/{final.{mdl,alimdl,mat,ev},tree,phones.txt,cmvn_opts,splice_opts} ../system
cp exp/small/graph/{HCLG.fst,words.txt,phones.txt} ../system/graph
cp exp/small/graph/phones/{align_lexicon.int,silence.csl,word_boundary.int} ../system/graph/phones
