#!/usr/bin/env bash
# Five hours of LibriSpeech (Panayotov et al. 2015), from audio to word error rates: fMLLR, basis fMLLR and eigenvoices.
# Needs KALDI_ROOT, and kaldi-ev and flac on the PATH. The audio is train-clean-5 and test-clean, from OpenSLR (31 and 12).
set -euo pipefail
cd "$(dirname "$0")"

stage=0
stop_stage=7 # 11 goes on to the chain models
nj=2
# shellcheck source=egs/mini_librispeech/s5/cmd.sh
. ./cmd.sh
. ./path.sh
for name in steps utils; do
  [ -e $name ] || ln -sfn "$KALDI_ROOT/egs/wsj/s5/$name" $name
done
. utils/parse_options.sh
if [ $# -ne 2 ]; then
  echo "Usage: $0 [--stage N] [--stop-stage N] [--nj N] <absolute path of LibriSpeech> <absolute path of cmudict.dict>" >&2
  exit 1
fi
kaldi-ev install-steps

due() { [ "$stage" -le "$1" ] && [ "$1" -le "$stop_stage" ]; }
# Prints the word errors of each decoding directory, at its best LM weight.
print_errors() { for each in "$@"; do grep -H WER "$each"/wer_* | sort -s -k2,2n | sed -n 1p; done; }
train=(--nj "$nj" --cmd "$train_cmd")
short=(--cmd "$train_cmd" --config conf/train.config)
decode=(--nj "$nj" --cmd "$decode_cmd" --config conf/decode.config)

if due 0; then
  local/prepare.sh "$1" "$2"
fi

if due 1; then
  for part in train dev; do
    steps/make_mfcc.sh "${train[@]}" data/$part exp/make_mfcc/$part mfcc
    steps/compute_cmvn_stats.sh data/$part exp/make_mfcc/$part mfcc
  done
  # Cold: every utterance is a speaker of its own, so not even a mean comes from the others.
  mkdir -p data/dev_cold
  cp data/dev/{feats.scp,text} data/dev_cold
  awk '{ print $1, $1 }' data/dev/utt2spk | tee data/dev_cold/spk2utt >data/dev_cold/utt2spk
  steps/compute_cmvn_stats.sh data/dev_cold exp/make_mfcc/dev_cold mfcc
fi

if due 2; then
  utils/subset_data_dir.sh --shortest data/train 500 data/train_short
  steps/train_mono.sh "${train[@]}" data/train_short data/lang exp/mono
  steps/align_si.sh "${train[@]}" data/train data/lang exp/mono exp/mono_ali
  steps/train_deltas.sh "${short[@]}" 2000 10000 data/train data/lang exp/mono_ali exp/tri1
  steps/align_si.sh "${train[@]}" data/train data/lang exp/tri1 exp/tri1_ali
  steps/train_lda_mllt.sh "${short[@]}" 2500 15000 data/train data/lang exp/tri1_ali exp/tri2
  steps/align_si.sh "${train[@]}" data/train data/lang exp/tri2 exp/tri2_ali
fi

if due 3; then
  steps/train_sat.sh "${short[@]}" 2500 15000 data/train data/lang exp/tri2_ali exp/tri3
  steps/align_fmllr.sh "${train[@]}" data/train data/lang exp/tri3 exp/tri3_ali
  utils/mkgraph.sh data/lang exp/tri3 exp/tri3/graph
fi

if due 4; then  # Kaldi's adaptation: fMLLR for speakers, basis fMLLR for single utterances
  steps/decode_fmllr.sh "${decode[@]}" exp/tri3/graph data/dev exp/tri3/decode_fmllr
  # get_fmllr_basis.sh looks for the model's options and transforms in $srcdir, which it never sets.
  srcdir=exp/tri3 steps/get_fmllr_basis.sh --cmd "$train_cmd" data/train data/lang exp/tri3
  # Kaldi's script leaves an utterance of under 200 frames unadapted, and has no option for it. 50 serves it better.
  sed s/--fmllr-min-count=200/--fmllr-min-count=50/ steps/decode_basis_fmllr.sh >exp/tri3/basis50.sh
  bash exp/tri3/basis50.sh "${decode[@]}" exp/tri3/graph data/dev_cold exp/tri3/decode_basis50_cold
fi

if due 5; then
  steps_ev/train_ev.sh --cmd "$train_cmd" data/train data/lang exp/tri3_ali exp/tri3_ev
fi

if due 6; then
  steps_ev/decode_ev.sh "${decode[@]}" exp/tri3/graph data/dev exp/tri3_ev/decode
  steps_ev/decode_ev.sh "${decode[@]}" exp/tri3/graph data/dev_cold exp/tri3_ev/decode_cold
fi

if due 7; then
  print_errors exp/tri3*/decode*
fi

if due 8; then
  local/chain/supervision.sh --nj "$nj"
fi

if due 9; then  # A chain model in Kaldi's way: high-resolution MFCCs and i-vectors
  local/chain/hires.sh --nj "$nj"
  local/chain/ivectors.sh --nj "$nj"
  local/chain/tdnn.sh --nj "$nj" data/hires exp/chain/tdnn_ivectors
  local/chain/decode.sh --nj "$nj" data/hires exp/chain/tdnn_ivectors
fi

if due 10; then  # The same network on our input
  local/chain/ev_input.sh --nj "$nj"
  local/chain/tdnn.sh --nj "$nj" data/ev exp/chain/tdnn_ev
  local/chain/decode.sh --nj "$nj" data/ev exp/chain/tdnn_ev
fi

if due 11; then
  print_errors exp/chain/tdnn*/decode*
fi
