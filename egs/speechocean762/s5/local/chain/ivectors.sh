#!/usr/bin/env bash
# Trains an i-vector extractor with the sizes of Kaldi's mini_librispeech recipe, and extracts online i-vectors.
# Leaves exp/ivectors/extractor and data/hires/{train,dev,dev_cold}/ivectors.
set -euo pipefail
nj=2
# shellcheck source=egs/speechocean762/s5/cmd.sh
. ./cmd.sh
. ./path.sh
. utils/parse_options.sh

dir=exp/ivectors train=data/hires/train online=steps/online/nnet2
jobs=(--cmd "$train_cmd" --nj "$nj")

utils/subset_data_dir.sh $train $(($(wc -l <$train/utt2spk) / 4)) $dir/quarter
$online/get_pca_transform.sh --cmd "$train_cmd" --splice-opts "--left-context=3 --right-context=3" \
  --max-utts 10000 --subsample 2 $dir/quarter $dir/pca
$online/train_diag_ubm.sh "${jobs[@]}" --num-threads "$nj" --num-frames 700000 $dir/quarter 512 $dir/pca $dir/ubm
$online/train_ivector_extractor.sh "${jobs[@]}" --num-threads 1 --num-processes 1 $train $dir/ubm $dir/extractor

# In training, a speaker starts afresh after two utterances, so that the network sees i-vectors from little speech too.
utils/data/modify_speaker_info.sh --utts-per-spk-max 2 $train $dir/pairs
$online/extract_ivectors_online.sh "${jobs[@]}" $dir/pairs $dir/extractor $train/ivectors
for test in data/hires/{dev,dev_cold}; do
  $online/extract_ivectors_online.sh "${jobs[@]}" "$test" $dir/extractor "$test/ivectors"
done
