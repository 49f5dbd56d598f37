#!/usr/bin/env bash
# Decodes <input>/dev and <input>/dev_cold with the chain model in <dir>, which tdnn.sh trained on <input>/train.
set -euo pipefail
nj=2
# shellcheck source=egs/speechocean762/s5/cmd.sh
. ./cmd.sh
. ./path.sh
. utils/parse_options.sh
[ $# -eq 2 ] || { echo "Usage: $0 [--nj N] <input> <dir>" >&2; exit 1; }
input=$1 dir=$2

for test in dev dev_cold; do
  vectors=
  ! grep -q name=ivector "$dir/configs/network.xconfig" || vectors=$input/$test/ivectors
  steps/nnet3/decode.sh --config conf/decode_chain.config --nj "$nj" --cmd "$decode_cmd" --post-decode-acwt 10.0 \
    --frames-per-chunk 140 --skip-diagnostics true --online-ivector-dir "$vectors" \
    exp/chain/tree/graph "$input/$test" "$dir/decode_$test"
done
