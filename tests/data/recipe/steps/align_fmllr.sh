#!/usr/bin/env bash
# shellcheck disable=SC2034,SC2086,SC2154  # written as recipes' scripts are
# Aligns with a SAT system, estimates transforms, and aligns again: <data> <lang> <model-dir> <ali-dir>.
nj=4; cmd=run.pl
. ./path.sh
. parse_options.sh || exit 1;
data=$1
lang=$2; srcdir=$3; dir=$4; sdata=$data/split$nj; cmvn_opts=$(cat $srcdir/cmvn_opts)
mkdir -p $dir && echo $nj >$dir/num_jobs && cp $srcdir/{tree,final.{mdl,alimdl,mat},*_opts} $dir
split_data.sh $data $nj
for part in "$sdata"/*; do
  awk 'NR == FNR { id[$1] = $2; next } { for (n = 2; n <= NF; n++) $n = id[$n]; print }' $lang/words.txt $part/text >$part/ids
done
sifeats="ark,s,cs:apply-cmvn $cmvn_opts --utt2spk=ark:$sdata/JOB/utt2spk scp:$sdata/JOB/cmvn.scp scp:$sdata/JOB/feats.scp ark:- | splice-feats $(cat $srcdir/splice_opts) ark:- ark:- | transform-feats $srcdir/final.mat ark:- ark:- |"
align="gmm-align --beam=10 --retry-beam=40 --acoustic-scale=0.1 --self-loop-scale=0.1 $dir/tree"
$cmd JOB=1:$nj $dir/log/align_pass1.JOB.log \
  $align $dir/final.alimdl $lang/L.fst "$sifeats" ark:$sdata/JOB/ids "ark:|gzip -c >$dir/ali.JOB.gz" || exit 1
$cmd JOB=1:$nj $dir/log/fmllr.JOB.log \
  ali-to-post "ark:gunzip -c $dir/ali.JOB.gz|" ark:- \| \
  weight-silence-post 0.0 "$(cat $lang/phones/silence.csl)" $srcdir/final.mdl ark:- ark:- \| \
      gmm-post-to-gpost $srcdir/final.alimdl "$sifeats" ark:- ark:- \| \
  gmm-est-fmllr-gpost --spk2utt=ark:$sdata/JOB/spk2utt $srcdir/final.mdl "$sifeats" ark:- ark:$dir/trans.JOB || exit 1
feats="$sifeats transform-feats --utt2spk=ark:$sdata/JOB/utt2spk ark:$dir/trans.JOB ark:- ark:- |"
$cmd JOB=1:$nj $dir/log/align_pass2.JOB.log \
  $align $dir/final.mdl $lang/L.fst "$feats" ark:$sdata/JOB/ids "ark:|gzip -c >$dir/ali.JOB.gz"
