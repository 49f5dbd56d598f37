#!/usr/bin/env bash
# shellcheck disable=SC2034,SC2154  # options are declared by name, and shared with the files sourced
# Speaker-adaptive training whose transforms have the eigenvoice prior, in place of steps/train_sat.sh.
#
# The recipe's own train_sat.sh does the training. It is run up to each of --fmllr-iters with its own
# estimation switched off, and takes its transforms from a private alignment directory. At each stop it
# has left a whole system, from which we build a small space and estimate the next transforms.
set -euo pipefail
# shellcheck source=kaldi_ev/steps/common.sh
. "$(dirname "${BASH_SOURCE[0]}")/common.sh"

usage() {
  cat <<END
Trains speaker-adaptively with the eigenvoice prior, in place of steps/train_sat.sh.
Usage: $me [options] <leaves> <gaussians> <data> <lang> <ali-dir> <model-dir>
 e.g.: $me 2500 15000 data/train data/lang exp/tri2_ali exp/tri3
END
}

echo "$me $*"
source_path
first_stage=-5
option cmd run.pl "How jobs run."
option stage $first_stage "As in steps/train_sat.sh: below 1 the tree and the first model, and then the iteration."
option exit_stage -100 "0 stops before the first iteration."
option num_iters 35 "Iterations of training."
option fmllr_iters "2 4 6 12" "Those at which the transforms are estimated again."
# These go to the recipe's own script, and only if they are given, so that its defaults hold.
for setting in "realign_iters=10 20 30" max_iter_inc=25 power=0.2 cluster_thresh=-1 train_tree=true beam=10 retry_beam=40 \
  careful=false boost_silence=1.0 "scale_opts=--transition-scale=1.0 --acoustic-scale=0.1 --self-loop-scale=0.1" \
  phone_map= {context,tree_stats,cluster_phones,compile_questions}_opts=; do
  option "${setting%%=*}" "${setting#*=}" "For steps/train_sat.sh." kaldi
done
ignored basis_fmllr_opts
space_options
options_of job
option silence_weight 0.0 "What a frame of silence counts for in a transform." adapt
option fmllr_update_type full "Form of the transforms: full, diag, offset or none." adapt
option method auto "The transforms' prior: a method of 'kaldi-ev adapt'." adapt
read_options 6 "$@"
data=${args[2]} lang=${args[3]} alidir=${args[4]} dir=${args[5]%/}

for_kaldi=(--cmd "$cmd" --fmllr-iters "")
[ "$exit_stage" -ne 0 ] || for_kaldi+=(--exit-stage 0)
for place in "${!option_names[@]}"; do
  name=${option_names[place]}
  [ "${option_groups[place]}" != kaldi ] || ! ${option_given[place]:-false} || for_kaldi+=("--${name//_/-}" "${!name}")
done
train_sat=$(kaldi_script train_sat.sh)
plain_paths "$data" "$lang" "$alidir" "$dir"
need_files "$train_sat" "$data"/{feats.scp,text} "$lang"/{phones.txt,words.txt} "$alidir"/{final.mdl,ali.1.gz,num_jobs}
[ ! "$alidir" -ef "$dir" ] || die "$dir is the alignment directory too; name a new one"
[ -f "$alidir/trans.1" ] || [ -z "$phone_map" ] || die "--phone-map needs the transforms of $alidir"
nj=$(tr -dc 0-9 <"$alidir/num_jobs")
claim sat "$data" "$dir" align --system="$alidir" --method="${method:-auto}" --words="$lang/words.txt"
leave_split "$data"
input=$work/input system=$work/system

rm -rf "$input"
if [ -f "$alidir/meta.json" ]; then kaldi-ev script translate "$alidir" "$input"; else link_model "$alidir" "$input"; fi
echo "$nj" >"$input/num_jobs"
for ((job = 1; job <= nj; job++)); do
  need_files "$alidir/ali.$job.gz"
  ln -s "$(cd "$alidir" && pwd)/ali.$job.gz" "$input"
done
if [ "$stage" -le $first_stage ]; then
  clear_logs "$dir" "$dir"/log/*.log
elif [ ! -d "$system" ]; then # going on from a run that has ended
  mkdir "$system"
  for file in "$dir"/{tree,treeacc,questions.*,[0-9]*.{mdl,alimdl,occs},ali.*.gz,fsts.*.gz,trans.*}; do
    [ ! -f "$file" ] || cp "$file" "$system"
  done
fi
mkdir -p "$system"
ln -sfn "$(cd "$dir" && pwd)/log" "$system/log"

# new_transforms <system with alignments> <iteration>. A space of regressions is enough for a transform's
# prior, and it is quick to fit however large the model.
new_transforms() {
  local num_iters=
  echo "$me: estimating transforms with the eigenvoice prior"
  if [ -z "$space_file" ] && $uses_space; then build_space "$1" "ev_$2" --space=mllr-c; fi
  estimate_transforms "$dir/log/fmllr.$2.JOB.log" "$1" "$1/ali.JOB.gz" "$work/trans.JOB"
  for ((job = 1; job <= nj; job++)); do mv -f "$work/trans.$job" "$system"; done
  space_file=
}

# train_until <iteration>: Kaldi's iterations from `stage` to just before that one.
train_until() {
  local log=$dir/log/train_sat.$1.log
  cp "$system"/trans.* "$input"
  clear_logs "$dir" "$log"
  "$train_sat" "${for_kaldi[@]}" --stage "$stage" --num-iters "$1" "${args[@]:0:2}" "$work/data" "$lang" "$input" "$system" \
    9<&- 2>&1 | tee "$log" | while read -r word number _; do
    [ "$word" != Pass ] || [ "$number" -lt "$stage" ] || echo "$me: iteration $number of $((num_iters - 1))"
  done || { tail -n 5 "$log" >&2; die "$train_sat failed; see $log"; }
  stage=$1
}

if [ ! -f "$system/trans.$nj" ]; then
  if [ -f "$alidir/trans.1" ]; then
    echo "$me: starting from the transforms of $alidir"
    for ((job = 1; job <= nj; job++)); do cat "$alidir/trans.$job" >"$system/trans.$job"; done
  else
    new_transforms "$input" 0
  fi
fi
space_file=

if [ "$exit_stage" -eq 0 ]; then
  train_until "$num_iters"
else
  for ((iteration = 1; iteration < num_iters; iteration++)); do
    if [[ " $fmllr_iters " == *[!0-9]"$iteration"[!0-9]* ]] && [ "$stage" -le $iteration ]; then
      train_until $iteration
      new_transforms "$system" $iteration
      rm -f "$system/$iteration.alimdl"
    fi
  done
  train_until "$num_iters"
  tail -n +"$(grep -n -a -m 1 analyze_alignments.sh "$dir/log/train_sat.$num_iters.log" | cut -d: -f1 | grep . || echo 1)" \
    "$dir/log/train_sat.$num_iters.log" | sed "s#$system#$dir#g"
  echo "$log_mark" >>"$dir/log/summary.log"
  [ ! -f "$dir/log/acc.$((num_iters - 1)).1.log" ] || check_done "$dir/log/acc.$((num_iters - 1)).JOB.log" gmm-acc-stats-ali
  echo "$me: building final.ev"
  # shellcheck disable=SC2086  # several words
  build_space "$system" ev $space_opts
  if [ -n "$space_file" ]; then mv "$space_file" "$system"; else warn "there is no final.ev: it needs two speakers with speech"; fi
fi

publish sat "$dir" "$system"
rm -rf "$work"
if [ "$replaces" = train_sat_basis.sh ]; then kaldi_basis "$data" "$lang" "$dir" --cmd "$cmd"; fi
echo "$me: done training $dir"
