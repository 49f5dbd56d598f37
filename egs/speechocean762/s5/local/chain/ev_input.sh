#!/usr/bin/env bash
# Makes data/ev/{train,dev,dev_cold}: adapted features, each with the eigenvoice weights in its folder ivectors.
set -euo pipefail
nj=2
# shellcheck source=egs/speechocean762/s5/cmd.sh
. ./cmd.sh
. ./path.sh
. utils/parse_options.sh

# In training, a speaker starts afresh after two utterances, so that the network sees adaptation to little speech too.
utils/data/modify_speaker_info.sh --utts-per-spk-max 2 data/train data/train_pairs
steps/compute_cmvn_stats.sh data/train_pairs
steps_ev/make_nnet_input.sh --nj "$nj" --cmd "$train_cmd" data/train_pairs exp/tri3_ev data/ev/train
for test in dev dev_cold; do
  steps_ev/make_nnet_input.sh --nj "$nj" --cmd "$train_cmd" data/$test exp/tri3_ev data/ev/$test
done
