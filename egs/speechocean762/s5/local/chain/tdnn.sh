#!/usr/bin/env bash
# Trains a small chain model on one CPU core, from the data directory <input>/train and its folder ivectors.
set -euo pipefail
nj=2
seed=0
width=192
epochs=2
ivectors=true    # append the vectors in the folder ivectors to the frames
norm_means=false # take each speaker's mean off the frames
# shellcheck source=egs/speechocean762/s5/cmd.sh
. ./cmd.sh
. ./path.sh
. utils/parse_options.sh
[ $# -eq 2 ] || { echo "Usage: $0 [options] <input> <dir>, as in: $0 data/hires exp/chain/tdnn_ivectors" >&2; exit 1; }
input=$1 dir=$2 tree=exp/chain/tree

vectors=
! $ivectors || vectors=$input/train/ivectors

leaves=$(tree-info $tree/tree | awk '$1 == "num-pdfs" { print $2 }')
mkdir -p "$dir/configs"
{
  spliced=-1,0,1
  if $ivectors; then
    echo "input name=ivector dim=$(feat-to-dim "scp:$vectors/ivector_online.scp" -)"
    spliced+=",ReplaceIndex(ivector,t,0)"
  fi
  echo "input name=input dim=$(feat-to-dim "scp:$input/train/feats.scp" -)"
  echo "fixed-affine-layer name=lda input=Append($spliced) affine-transform-file=$dir/configs/lda.mat"
  layer=0
  for context in 0 -1,0,1 -3,0,3 -3,0,3 -6,-3,0,3; do
    echo "relu-batchnorm-layer name=tdnn$((++layer)) input=Append($context) dim=$width l2-regularize=0.01"
  done
  echo "output-layer name=output input=tdnn5 dim=$leaves include-log-softmax=false l2-regularize=0.005"
  echo "output-layer name=output-xent input=tdnn5 dim=$leaves learning-rate-factor=5 l2-regularize=0.005"
} >"$dir/configs/network.xconfig"
steps/nnet3/xconfig_to_configs.py --xconfig-file "$dir/configs/network.xconfig" --config-dir "$dir/configs"

# On a CPU the usual 4-gram of phones would cost more than the network, so the denominator's is a bigram.
steps/nnet3/chain/train.py --stage -10 --cmd "$train_cmd" --use-gpu false --dir "$dir" \
  --feat-dir "$input/train" --feat.online-ivector-dir "$vectors" \
  --feat.cmvn-opts "--norm-means=$norm_means --norm-vars=false" \
  --tree-dir $tree --lat-dir exp/chain/lats \
  --egs.chunk-width 140,100,160 \
  --egs.opts "--frames-overlap-per-eg 0 --num-utts-subset 40 --num-egs-diagnostic 32 --num-train-egs-combine 200 --max-jobs-run $nj --max-shuffle-jobs-run $nj" \
  --chain.lm-opts "--ngram-order=2 --no-prune-ngram-order=2 --num-extra-lm-states=0" \
  --chain.xent-regularize 0.1 --chain.leaky-hmm-coefficient 0.1 --chain.l2-regularize 0 --chain.apply-deriv-weights false \
  --trainer.srand "$seed" --trainer.num-epochs "$epochs" --trainer.frames-per-iter 600000 \
  --trainer.num-chunk-per-minibatch 32,16 --trainer.max-param-change 2.0 \
  --trainer.optimization.num-jobs-initial 1 --trainer.optimization.num-jobs-final 1 \
  --trainer.optimization.initial-effective-lrate 0.002 --trainer.optimization.final-effective-lrate 0.0002
