#!/usr/bin/env bash
# Builds an eigenspace from a system's training alignments.
set -euo pipefail
# shellcheck source=kaldi_ev/steps/common.sh
. "$(dirname "${BASH_SOURCE[0]}")/common.sh"

usage() {
  cat <<END
Usage: $0 [options] <data> <lang> <ali-dir> <ev-dir>
 e.g.: $0 data/train data/lang exp/tri3_ali exp/tri3_ev
  --cmd <runner>     how jobs run (default run.pl)
  --nj <n>           jobs (default: as many as made the alignments)
  --stage <n>        0 accumulates, 1 fits the space
  --num-threads <n>  threads of the fit
  --max-skipped <s>  fail if a larger share of all utterances is skipped (default 0.2)
  --config <file>    a shell file that sets options
and the options of 'kaldi-ev train --help', such as --space, --fit, --segments and --num-eigenvoices.
END
}

cmd=run.pl nj='' stage=0 num_threads=1 regression_classes=1
for_fit="space reference reference_models fit segments phone_sets feature_blocks num_eigenvoices tau units
  tree_depth kernel_beta kernel_references"
declare_empty "$for_fit"
echo "$0 $*"
source_path
read_options "cmd nj stage num_threads max_skipped regression_classes $for_fit" "$@"
[ ${#args[@]} -eq 4 ] || { usage >&2; exit 1; }
data=${args[0]} lang=${args[1]} alidir=${args[2]} dir=${args[3]%/}

plain_paths "$data" "$lang" "$alidir" "$dir"
need_programs kaldi-ev
need_files "$data/feats.scp" "$lang/phones/silence.csl" "$alidir/final.mdl" "$alidir/ali.1.gz"
pass_on "$for_fit"
claim train "$data" "$dir" none --model="$alidir"

if [ "$stage" -le 0 ]; then
  echo "$0: accumulating the speakers' statistics"
  run_jobs "$dir/log/ev_acc.JOB.log" "JOB=1:$nj" -- \
    kaldi-ev acc-train --job=JOB --regression-classes="$regression_classes" --max-skipped=1 \
    "$sdata/JOB" "$lang" "$alidir" "ark:$work/stats.JOB"
  report_warnings "$dir/log/ev_acc.JOB.log"
  check_done "$dir/log/ev_acc.JOB.log" "kaldi-ev acc-train"
  kaldi-ev script publish --nj="$nj" train "$work" "$dir" stats.JOB
fi

if [ "$stage" -le 1 ]; then
  echo "$0: fitting the space"
  stats=()
  for ((job = 1; job <= nj; job++)); do
    need_files "$dir/stats.$job"
    stats+=("ark:$dir/stats.$job")
  done
  [ ! -e "$dir/stats.$((nj + 1))" ] || die "$dir has statistics of more than $nj jobs"
  run_jobs "$dir/log/ev_fit.log" --num-threads "$num_threads" -- \
    kaldi-ev est-space --num-threads="$num_threads" --regression-classes="$regression_classes" \
    --data="$data" ${passed[@]+"${passed[@]}"} "$lang" "$alidir" "$dir" "${stats[@]}"
  grep -a '^WARNING' "$dir/log/ev_fit.log" >&2 || true
fi

rm -rf "$work"
echo "$0: wrote $dir/final.ev. $dir/stats.* serve only for refitting with --stage 1, and may be removed."
