# Running jobs. recipe/job_logs.py looks after their logs. Sourced by common.sh.

# clear_logs <logs, with JOB for any number...>: removes our earlier logs, and moves anybody else's into the backup.
clear_logs() {
  local log
  for log in "$@"; do # most runs find none, and need not start Python
    ! compgen -G "${log/JOB/*}" >/dev/null || { kaldi-ev script clear-logs -- "$@"; return; }
  done
}

# mark_logs <logs, with JOB for any number...>: lets clear_logs know these, which Kaldi's scripts wrote for us, as ours.
mark_logs() {
  local log
  # shellcheck disable=SC2068  # JOB becomes a pattern
  for log in ${@/JOB/[0-9]*}; do [ ! -f "$log" ] || echo "# Run by kaldi_ev." >>"$log"; done
}

# run_jobs [runner's options] [JOB=1:N] <log> <command...>: is $cmd, but stops if any part of a job's pipeline fails.
#
# `--allow-empty <Kaldi program...> \|` within the pipeline lets that program end with status 1, which means that it did
# no utterance: check_logs judges that for the whole run. The program may also stop reading early.
run_jobs() {
  local log word failed words=() allows_empty=false
  while [[ $1 != *.log ]]; do words+=("$1"); shift; done
  log=$1
  words+=("$log" set -o pipefail \;)
  for word in "${@:2}"; do
    if [ "$word" = --allow-empty ]; then
      words+=(\{) allows_empty=true
    elif [ "$word" = \| ] && $allows_empty; then
      words+=('||' \[ '$?' -eq 1 \] '&&' cat '>/dev/null' \; \} \|) allows_empty=false
    else
      words+=("$word")
    fi
  done
  clear_logs "$log"
  # shellcheck disable=SC2086  # $cmd may carry options, and $failed is a list of plain paths
  $cmd "${words[@]}" || {
    failed=$(grep -L -E 'Ended \(code 0\)|Finished at .* with status 0' "${log%%JOB*}"* 2>/dev/null) || true
    [ -z "$failed" ] || grep -h -m 1 ERROR $failed >&2 || true
    die "a job failed; see" ${failed:-"${log/JOB/*}"}
  }
}

# check_logs <log with JOB> <data> [<programs...>] [--quiet=true]: stops if one of the programs, over all jobs, skipped
# more of the utterances than --max-skipped allows. Unless quiet, it tells of those that the last program skipped, and
# of the warnings in the logs.
check_logs() { kaldi-ev script --caller="$me" check-logs --nj="$nj" --max-skipped="$max_skipped" "$@"; }

# diagnose <script of steps/diagnostic> <lang or graph> <dir>: runs that report of Kaldi's. As there, it may fail.
diagnose() {
  local logs=("$3"/log/{analyze_alignments,get_phone_alignments.JOB}.log)
  [ "$1" = analyze_alignments.sh ] ||
    logs=("$3"/log/{analyze_alignments,lattice_best_path.JOB,get_lattice_stats.JOB,dump_ali_frame,analyze_lattice_depth_stats}.log)
  [ -x "steps/diagnostic/$1" ] || return 0
  clear_logs "${logs[@]}"
  "steps/diagnostic/$1" --cmd "$cmd" "$2" "$3" || warn "steps/diagnostic/$1 failed, which affects only its report"
  mark_logs "${logs[@]}"
}
