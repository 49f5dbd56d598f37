#!/usr/bin/env bash
# shellcheck disable=SC2006,SC2034,SC2086,SC2154  # written as recipes' scripts are
# One search with an LDA system: <graph> <data> <decode-dir>.
nj=4; cmd=run.pl; model=; acwt=0.083333; beam=13; max_active=7000; lattice_beam=6; skip_scoring=false
. ./path.sh
. parse_options.sh || exit 1;
graphdir=$1; data=$2; dir=$3; sdata=$data/split$nj
srcdir=`dirname $model`; cmvn_opts=$(cat $srcdir/cmvn_opts)
mkdir -p $dir && echo $nj >$dir/num_jobs
feats="ark,s,cs:apply-cmvn $cmvn_opts --utt2spk=ark:$sdata/JOB/utt2spk scp:$sdata/JOB/cmvn.scp scp:$sdata/JOB/feats.scp ark:- | splice-feats $(cat $srcdir/splice_opts) ark:- ark:- | transform-feats $srcdir/final.mat ark:- ark:- |"
$cmd JOB=1:$nj $dir/log/decode.JOB.log \
  gmm-latgen-faster --beam=$beam --max-active=$max_active --lattice-beam=$lattice_beam --acoustic-scale=$acwt \
  --allow-partial=true $model $graphdir/HCLG.fst "$feats" "ark:|gzip -c >$dir/lat.JOB.gz" || exit 1
$skip_scoring || local/score.sh $data $graphdir $dir
