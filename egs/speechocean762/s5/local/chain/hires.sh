#!/usr/bin/env bash
# Makes data/hires/{train,dev,dev_cold}: the same utterances and speakers, with 40 cepstra from 40 filters.
set -euo pipefail
nj=2
# shellcheck source=egs/speechocean762/s5/cmd.sh
. ./cmd.sh
. ./path.sh
. utils/parse_options.sh

for part in train dev; do
  utils/copy_data_dir.sh data/$part data/hires/$part
  steps/make_mfcc.sh --nj "$nj" --cmd "$train_cmd" --mfcc-config conf/mfcc_hires.conf data/hires/$part
done
mkdir -p data/hires/dev_cold
cp data/hires/dev/feats.scp data/dev_cold/{text,utt2spk,spk2utt} data/hires/dev_cold
for part in train dev dev_cold; do
  steps/compute_cmvn_stats.sh data/hires/$part
done
