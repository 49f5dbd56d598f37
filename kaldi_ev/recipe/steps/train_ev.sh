#!/usr/bin/env bash
# shellcheck disable=SC2086  # lists of flags are unquoted
# Learns eigenvoices from a system's training alignments, and writes them as final.ev.
#
# Usage: steps_ev/train_ev.sh [options] <data> <lang> <ali-dir> <ev-dir>
#  e.g.: steps_ev/train_ev.sh data/train data/lang exp/tri3_ali exp/tri3_ev
# Reads:  the data, the lang directory, and the model, alignments and transforms in <ali-dir>.
# Leaves: final.ev and a copy of the model in <ev-dir>, and stats.JOB with --cleanup false.
set -euo pipefail
. "$(dirname "${BASH_SOURCE[0]}")/common.sh"

option cmd run.pl "The job runner, such as run.pl or queue.pl."
option nj '' "The number of parallel jobs.  [default: as many as made the alignments]"
option stage 0 "Where to start. 0 accumulates statistics, and 1 fits the space. If the statistics are gone, 1 is the same as 0."
option cleanup true "Remove the statistics once the fit has succeeded."
shared_options job train

echo "$me $*"
read_options 4 "$@"
data=${args[0]} lang=${args[1]} alidir=${args[2]} dir=${args[3]%/}

need_plain_paths "$data" "$lang" "$alidir" "$dir"
need_files "$data/feats.scp" "$lang/phones/silence.csl" "$alidir/final.mdl" "$alidir/ali.1.gz"
train_flags=$(flags_of train)
per_speaker_flags=$(flags_of per_speaker)
checked=$(check_inputs train "$data" "$dir" --model="$alidir")
IFS='|' read -r nj _ <<<"$checked"

# Give each job its part of the data.
lock_directory "$dir"
work=$dir/.kaldi-ev-work
prepare_work train "$data" "$work" none
sdata=$work/data/split$nj

if [ "$stage" -eq 1 ] && [ ! -e "$dir/stats.1" ]; then
  echo "$me: $dir has no statistics, which only --cleanup false keeps, so they are made again"
  stage=0
fi

if [ "$stage" -le 0 ]; then
  echo "$me: accumulating the speakers' statistics"
  run_jobs "JOB=1:$nj" "$dir/log/ev_acc.JOB.log" \
    kaldi-ev acc-train --job=JOB --max-skipped=1 $per_speaker_flags "$sdata/JOB" "$lang" "$alidir" "ark:$work/stats.JOB"
  check_logs "$dir/log/ev_acc.JOB.log" "$work/data" "kaldi-ev acc-train"
  move_results train "$dir" "$work" stats.JOB
fi

if [ "$stage" -le 1 ]; then
  echo "$me: fitting the space"
  stats=()
  for ((job = 1; job <= nj; job++)); do
    need_files "$dir/stats.$job"
    stats+=("ark:$dir/stats.$job")
  done
  [ ! -e "$dir/stats.$((nj + 1))" ] || die "$dir has statistics of more than $nj jobs"
  run_jobs --num-threads "$num_threads" "$dir/log/ev_fit.log" \
    kaldi-ev est-space --num-threads="$num_threads" --data="$data" $train_flags "$lang" "$alidir" "$dir" "${stats[@]}"
  grep -a '^WARNING' "$dir/log/ev_fit.log" >&2 || true
  ! $cleanup || kaldi-ev script drop-stats "$dir"
fi

rm -rf "$work"
echo "$me: wrote $dir/final.ev"
