#!/usr/bin/env bash
# shellcheck disable=SC2034,SC2086,SC2154  # written as recipes' scripts are
# One iteration of SAT with the given tree and alignments: <unused> <unused> <data> <lang> <ali-dir> <model-dir>.
cmd=run.pl; stage=-5
. ./path.sh
. parse_options.sh || exit 1;
data=$3; lang=$4; alidir=$5; dir=$6
srcdir=$alidir; nj=$(cat $alidir/num_jobs); sdata=$data/split$nj; cmvn_opts=$(cat $alidir/cmvn_opts)
mkdir -p $dir && cp $alidir/{tree,final.mat,*_opts,num_jobs,ali.*.gz} $dir && cp $alidir/final.mdl $dir/0.mdl
split_data.sh $data $nj
sifeats="ark,s,cs:apply-cmvn $cmvn_opts --utt2spk=ark:$sdata/JOB/utt2spk scp:$sdata/JOB/cmvn.scp scp:$sdata/JOB/feats.scp ark:- | splice-feats $(cat $srcdir/splice_opts) ark:- ark:- | transform-feats $srcdir/final.mat ark:- ark:- |"
$cmd JOB=1:$nj $dir/log/fmllr.0.JOB.log \
  ali-to-post "ark:gunzip -c $dir/ali.JOB.gz|" ark:- \| \
  weight-silence-post 0.0 "$(cat $lang/phones/silence.csl)" $dir/0.mdl ark:- ark:- \| \
  gmm-est-fmllr --spk2utt=ark:$sdata/JOB/spk2utt $dir/0.mdl "$sifeats" ark:- ark:$dir/trans.JOB || exit 1
feats="$sifeats transform-feats --utt2spk=ark:$sdata/JOB/utt2spk ark:$dir/trans.JOB ark:- ark:- |"
$cmd JOB=1:$nj $dir/log/acc.JOB.log ali-to-post "ark:gunzip -c $dir/ali.JOB.gz|" ark:- \| \
  gmm-acc-stats-twofeats $dir/0.mdl "$feats" "$sifeats" ark:- $dir/JOB.acc || exit 1
$cmd $dir/log/est_alimdl.log gmm-est --update-flags=m --remove-low-count-gaussians=false $dir/0.mdl \
  "gmm-sum-accs - $dir/*.acc|" $dir/final.alimdl || exit 1
rm $dir/*.acc
ln -sf 0.mdl $dir/final.mdl
