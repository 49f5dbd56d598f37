#!/usr/bin/env bash
# Trains a SAT system in place of steps/train_sat.sh. Eigenvoices give each speaker's transform its prior.
#
# The recipe's own train_sat.sh does the training, as after --replace. Here it works on a clean copy of the data and in
# a private directory, so that the old results stay until the new are whole.
#
# Usage: steps_ev/train_sat_ev.sh [options] <leaves> <gaussians> <data> <lang> <ali-dir> <model-dir>
#  e.g.: steps_ev/train_sat_ev.sh 2500 15000 data/train data/lang exp/tri2_ali exp/tri3
# Reads:  the data with its text, the lang directory, and the model and alignments in <ali-dir>.
# Leaves: all that train_sat.sh does, and final.ev, in <model-dir>.
set -euo pipefail
. "$(dirname "${BASH_SOURCE[0]}")/common.sh"

first_stage=-5
option cmd run.pl "The job runner, such as run.pl or queue.pl."
option stage $first_stage "Where to start, as in steps/train_sat.sh. Stages below 1 make the tree and the first model. The others are iterations."
# These go to the recipe's own script, and only if they are given, so that its defaults hold.
for setting in exit_stage=-100 num_iters=35 "fmllr_iters=2 4 6 12" "realign_iters=10 20 30" max_iter_inc=25 power=0.2 \
  cluster_thresh=-1 train_tree=true beam=10 retry_beam=40 careful=false boost_silence=1.0 silence_weight=0.0 \
  fmllr_update_type=full "scale_opts=--transition-scale=1.0 --acoustic-scale=0.1 --self-loop-scale=0.1" \
  phone_map= {context,tree_stats,cluster_phones,compile_questions}_opts=; do
  option "${setting%%=*}" "${setting#*=}" "See steps/train_sat.sh." kaldi
done
ignored_options basis_fmllr_opts=
shared_options space job speakers
option method auto "The method that estimates the transforms. 'kaldi-ev adapt --help' lists the methods." adapt

echo "$me $*"
read_options 6 "$@"
data=${args[2]} lang=${args[3]} alidir=${args[4]} dir=${args[5]%/}

need_plain_paths "$data" "$lang" "$alidir" "$dir"
need_files "$(kaldi_script train_sat.sh)" "$data"/{feats.scp,text} "$lang"/{phones.txt,words.txt}
need_files "$alidir"/{final.mdl,ali.1.gz,num_jobs}
[ ! "$alidir" -ef "$dir" ] || die "$dir is the alignment directory too; name a new one"
nj=$(tr -dc 0-9 <"$alidir/num_jobs")
checked=$(check_inputs sat "$data" "$dir" --system="$alidir" --method="${method:-auto}" --words="$lang/words.txt")
IFS='|' read -r nj _ <<<"$checked"

# Make the clean copy of the data, which train_sat.sh gives to its jobs.
lock_directory "$dir"
work=$dir/.kaldi-ev-work
prepare_work sat "$data" "$work" align $first_stage

# A model of the Montreal Forced Aligner becomes a directory of Kaldi's.
if [ -f "$alidir/meta.json" ] || [ -f "$alidir/meta.yaml" ]; then
  rm -rf "$work/input"
  kaldi-ev script translate "$alidir" "$work/input"
  for file in "$(cd "$alidir" && pwd)"/{num_jobs,ali.*.gz,trans.*}; do [ ! -f "$file" ] || ln -s "$file" "$work/input"; done
  alidir=$work/input
fi

# Make the private directory. Its logs go straight into <model-dir>.
system=$work/system
if [ "$stage" -le $first_stage ]; then
  clear_logs "$dir"/log/*.log
elif [ ! -d "$system" ]; then # going on from a run that has ended
  mkdir "$system"
  for file in "$dir"/{tree,treeacc,questions.*,[0-9]*.{mdl,alimdl,occs},ali.*.gz,fsts.*.gz,trans.*}; do
    [ ! -f "$file" ] || cp "$file" "$system"
  done
fi
mkdir -p "$system"
ln -sfn "$(cd "$dir" && pwd)/log" "$system/log"

# Train.
KALDI_EV_SCRATCH=true run_with_eigenvoices train_sat.sh "kaldi space adapt speakers" --stage "$stage" \
  --num-threads "$num_threads" "${args[@]:0:2}" "$work/data" "$lang" "$alidir" "$system" |
  sed -u "s,/\.kaldi-ev-work/system,,g" || die "training failed; the logs are in $dir/log"
mark_logs "$dir/log/summary.log"

# Check how many utterances the last iteration used, and put the results in place.
last=$(readlink "$system/final.mdl") || last=0.mdl
last=$((${last%.mdl} - 1))
[ ! -f "$dir/log/acc.$last.1.log" ] || check_logs "$dir/log/acc.$last.JOB.log" "$work/data" gmm-acc-stats-ali
move_results sat "$dir" "$system"
rm -rf "$work"
echo "$me: done training $dir"
