#!/usr/bin/env bash
# shellcheck disable=SC2006,SC2034,SC2086,SC2154  # written as recipes' scripts are
# A first pass, one estimate of the transforms, a second search, and rescoring: <graph> <data> <decode-dir>.
nj=4; cmd=run.pl; acwt=0.083333; first_beam=10; first_max_active=2000; max_active=7000; lattice_beam=6
beam=13.0
silence_weight=0.01; skip_scoring=false; scoring_opts=
. ./path.sh
. parse_options.sh || exit 1;
graphdir=$1; data=$2; dir=$3; sdata=$data/split$nj; si_dir=$dir.si
srcdir=`dirname $dir`; cmvn_opts=$(cat $srcdir/cmvn_opts)
mkdir -p $dir && echo $nj >$dir/num_jobs
split_data.sh $data $nj
steps/decode.sh --nj $nj --cmd "$cmd" --acwt $acwt --beam $first_beam --max-active $first_max_active \
  --skip-scoring $skip_scoring --model $srcdir/final.alimdl $graphdir $data $si_dir || exit 1
[ -f $si_dir/lat.1.gz ] || exit 1
sifeats="ark,s,cs:apply-cmvn $cmvn_opts --utt2spk=ark:$sdata/JOB/utt2spk scp:$sdata/JOB/cmvn.scp scp:$sdata/JOB/feats.scp ark:- | splice-feats $(cat $srcdir/splice_opts) ark:- ark:- | transform-feats $srcdir/final.mat ark:- ark:- |"
$cmd JOB=1:$nj $dir/log/fmllr_pass1.JOB.log \
  lattice-to-post --acoustic-scale=$acwt "ark:gunzip -c $si_dir/lat.JOB.gz |" ark:- \| \
  weight-silence-post $silence_weight "$(cat $graphdir/phones/silence.csl)" $srcdir/final.mdl ark:- ark:- \| \
  gmm-post-to-gpost $srcdir/final.alimdl "$sifeats" ark:- ark:- \| \
  gmm-est-fmllr-gpost --spk2utt=ark:$sdata/JOB/spk2utt $srcdir/final.mdl "$sifeats" ark:- ark:$dir/trans.JOB || exit 1
feats="$sifeats transform-feats --utt2spk=ark:$sdata/JOB/utt2spk ark:$dir/trans.JOB ark:- ark:- |"
$cmd JOB=1:$nj $dir/log/decode.JOB.log \
  gmm-latgen-faster --beam=$beam --max-active=$max_active --lattice-beam=$lattice_beam --acoustic-scale=$acwt \
  --determinize-lattice=false --allow-partial=true $srcdir/final.mdl $graphdir/HCLG.fst "$feats" ark:$dir/raw.JOB || exit 1
$cmd JOB=1:$nj $dir/log/acoustic_rescore.JOB.log \
  gmm-rescore-lattice $srcdir/final.mdl ark:$dir/raw.JOB "$feats" ark:- \| \
  lattice-determinize-pruned --acoustic-scale=$acwt --beam=$lattice_beam ark:- "ark:|gzip -c >$dir/lat.JOB.gz" || exit 1
rm $dir/raw.* || exit 1
if ! $skip_scoring; then
  local/score.sh $scoring_opts --cmd "$cmd" $data $graphdir $dir
fi
