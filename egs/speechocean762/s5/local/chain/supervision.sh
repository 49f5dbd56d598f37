#!/usr/bin/env bash
# Makes what chain training needs from the GMM system: lattices of the transcripts, a tree, and a graph for that tree.
# Leaves exp/chain/{lats,tree,tree/graph}.
set -euo pipefail
nj=2
leaves=600
# shellcheck source=egs/speechocean762/s5/cmd.sh
. ./cmd.sh
. ./path.sh
. utils/parse_options.sh

steps/align_fmllr_lats.sh --nj "$nj" --cmd "$train_cmd" data/train data/lang exp/tri3 exp/chain/lats

lang=exp/chain/lang
rm -rf $lang exp/chain/tree
cp -R data/lang $lang
steps/nnet3/chain/gen_topo.py "$(<$lang/phones/nonsilence.csl)" "$(<$lang/phones/silence.csl)" >$lang/topo
steps/nnet3/chain/build_tree.sh --cmd "$train_cmd" --frame-subsampling-factor 3 \
  --context-opts "--context-width=2 --central-position=1" "$leaves" data/train $lang exp/tri3_ali exp/chain/tree
utils/mkgraph.sh --self-loop-scale 1.0 data/lang exp/chain/tree exp/chain/tree/graph
