#!/usr/bin/env bash
# shellcheck disable=SC2154  # options are declared by name
# Builds an eigenspace from a system's training alignments.
set -euo pipefail
# shellcheck source=kaldi_ev/recipe/steps/common.sh
. "$(dirname "${BASH_SOURCE[0]}")/common.sh"

usage() {
  cat <<END
Builds an eigenspace, final.ev, from a system's training alignments.
Usage: $me [options] <data> <lang> <ali-dir> <ev-dir>
 e.g.: $me data/train data/lang exp/tri3_ali exp/tri3_ev
END
}

echo "$me $*"
source_path
option cmd run.pl "How jobs run."
option nj '' "Jobs.  [default: as many as made the alignments]"
option stage 0 "0 accumulates, 1 fits the space, and accumulates too if the statistics are gone."
option cleanup true "Remove the statistics once the fit has succeeded."
options_of job train
read_options 4 "$@"
data=${args[0]} lang=${args[1]} alidir=${args[2]} dir=${args[3]%/}

plain_paths "$data" "$lang" "$alidir" "$dir"
need_files "$data/feats.scp" "$lang/phones/silence.csl" "$alidir/final.mdl" "$alidir/ali.1.gz"
pass_on train
per_speaker=() # those that acc-train needs too
for setting in "${passed[@]}"; do
  [[ ! $setting =~ ^--(regression-classes|reference-iters|reference|space|tau|tree-depth)= ]] || per_speaker+=("$setting")
done
check_inputs train "$data" "$dir" --model="$alidir"
claim train "$data" "$dir" none

if [ "$stage" -eq 1 ] && [ ! -e "$dir/stats.1" ]; then
  echo "$me: $dir has no statistics, which only --cleanup false keeps, so they are made again"
  stage=0
fi

if [ "$stage" -le 0 ]; then
  echo "$me: accumulating the speakers' statistics"
  run_jobs "$dir/log/ev_acc.JOB.log" "JOB=1:$nj" -- \
    kaldi-ev acc-train --job=JOB --max-skipped=1 "${per_speaker[@]}" \
    "$sdata/JOB" "$lang" "$alidir" "ark:$work/stats.JOB"
  report_warnings "$dir/log/ev_acc.JOB.log"
  check_done "$dir/log/ev_acc.JOB.log" "kaldi-ev acc-train"
  publish train "$dir" "$work" stats.JOB
fi

if [ "$stage" -le 1 ]; then
  echo "$me: fitting the space"
  stats=()
  for ((job = 1; job <= nj; job++)); do
    need_files "$dir/stats.$job"
    stats+=("ark:$dir/stats.$job")
  done
  [ ! -e "$dir/stats.$((nj + 1))" ] || die "$dir has statistics of more than $nj jobs"
  run_jobs "$dir/log/ev_fit.log" --num-threads "$num_threads" -- \
    kaldi-ev est-space --num-threads="$num_threads" \
    --data="$data" ${passed[@]+"${passed[@]}"} "$lang" "$alidir" "$dir" "${stats[@]}"
  grep -a '^WARNING' "$dir/log/ev_fit.log" >&2 || true
  ! $cleanup || kaldi-ev script drop-stats "$dir"
fi

rm -rf "$work"
echo "$me: wrote $dir/final.ev"
