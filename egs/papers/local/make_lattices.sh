#!/usr/bin/env bash
# Three of the papers use cepstra and their deltas. This moves the recipe's tri2 to those features, as exp/delta, and
# makes its alignments of dev and its wide lattices.
set -euo pipefail
from=given/exp/tri2_ali dir=exp/delta
mkdir -p $dir/log
cp $from/{tree,phones.txt,cmvn_opts} $dir
cat $from/ali.*.gz >$dir/ali.1.gz
chmod -R u+w $dir
echo 1 >$dir/num_jobs
ali="ark:gunzip -c $dir/ali.1.gz |"
deltas="ark:apply-cmvn --utt2spk=ark:data/train/utt2spk scp:data/train/cmvn.scp scp:data/train/feats.scp ark:- |"
deltas+=" add-deltas ark:- ark:- |"
{
  ali-to-post "$ali" ark:- |
    gmm-acc-stats-twofeats $from/final.mdl "ark:kaldi-ev feats $from data/train ark:- |" "$deltas" ark:- $dir/acc
  gmm-est $from/final.mdl $dir/acc $dir/final.mdl
  for _ in 1 2 3; do
    gmm-acc-stats-ali $dir/final.mdl "$deltas" "$ali" $dir/acc
    gmm-est --write-occs=$dir/final.occs $dir/final.mdl $dir/acc $dir/final.mdl
  done
} 2>$dir/log/train.log
steps/align_si.sh --nj 1 data/dev data/lang $dir exp/ali_dev

kaldi-ev adapt --method=si --one-pass=true --output=likes $dir/final.mdl "ark:kaldi-ev feats $dir data/dev ark:- |" ark:- |
  latgen-faster-mapped --acoustic-scale=0.0556 --beam=11 --max-active=2000 --lattice-beam=7 --prune-interval=1000 \
    --allow-partial=true $dir/final.mdl exp/graph/HCLG.fst ark:- ark,t:- 2>$dir/log/decode.log |
  gzip -1 >$dir/lat.txt.gz || { echo "$0: decoding failed: see $PWD/$dir/log/decode.log" >&2; exit 1; }
