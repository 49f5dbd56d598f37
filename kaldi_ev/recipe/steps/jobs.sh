# shellcheck shell=bash
# shellcheck disable=SC2034,SC2154  # options are declared by name, and the scripts use what is set here
# Running jobs, and what their logs say. Sourced by common.sh.

log_mark="# Run by kaldi_ev."

# clear_logs <dir> <files...>: our logs are known by what is in them. Anybody else's go into the backup.
clear_logs() {
  local dir=$1 file number=1
  shift
  for file in "$@"; do
    [ -f "$file" ] || continue
    if grep -q -a -F -e 'set -o pipefail ; ' -e "$log_mark" -e /.kaldi-ev-work/ "$file"; then
      rm "$file"
      continue
    fi
    while [ -e "$dir/.backup/log.$number/${file##*/}" ]; do number=$((number + 1)); done
    mkdir -p "$dir/.backup/log.$number"
    mv "$file" "$dir/.backup/log.$number"
  done
}

# Sets `logs` to the files that are $1 with a number for JOB.
find_logs() {
  local file job
  logs=()
  for file in "$1" "${1%%JOB*}"[0-9]*.log; do
    job=${file#"${1%%JOB*}"}
    [[ ! -f $file || ! ${job%.log} =~ ^[0-9]*$ ]] || logs+=("$file")
  done
}

# Sets `lenient` to the words that run a Kaldi program within a job's pipeline. Status 1 means that it did no
# utterance, which check_done judges for the whole run. And it may stop reading early, which is no fault.
leniently() {
  # shellcheck disable=SC2016,SC2034  # for the job's shell, and for the calling script
  lenient=(\{ "$@" '||' \[ '$?' -eq 1 \] '&&' cat '>/dev/null' \; \})
}

# check_done <log> <program> [<how to warn>]: stops if that program, over all jobs, did too few of the utterances.
check_done() {
  local job total count=0 found
  total=$(wc -l <"$work/data/utt2spk")
  for ((job = 1; job <= nj; job++)); do
    found=$(sed -n -E "s/^LOG \($2[^ ]* Done ([0-9]+).*/\1/p" "${1/JOB/$job}" | tail -n 1)
    count=$((count + ${found:-0}))
  done
  [ "$count" -lt "$total" ] || return 0
  [ "$count" -gt 0 ] || die "all $((total)) utterances were skipped; see ${1/JOB/*}"
  found="$((total - count)) of $((total)) utterances were skipped"
  awk -v n="$count" -v total="$total" -v share="$max_skipped" 'BEGIN { exit !(total - n <= share * total + 1e-9) }' ||
    die "$found, more than --max-skipped $max_skipped allows; see ${1/JOB/*}"
  ${3:-warn} "$found; see ${1/JOB/*}"
}

# run_jobs <log> <runner options...> -- <command...>: runs through $cmd, and stops if any stage of
# a job's pipeline fails.
run_jobs() {
  local log=$1 options=() logs
  shift
  while [ "$1" != -- ]; do options+=("$1"); shift; done
  shift
  find_logs "$log"
  clear_logs "${log%/log/*}" ${logs[@]+"${logs[@]}"}
  # shellcheck disable=SC2086,SC2154  # $cmd is the caller's, and may carry options
  $cmd ${options[@]+"${options[@]}"} "$log" set -o pipefail \; "$@" || {
    local failed
    failed=$(grep -L -E 'Ended \(code 0\)|Finished at .* with status 0' "${log%%JOB*}"* 2>/dev/null) || true
    # shellcheck disable=SC2086  # a list of plain paths
    [ -z "$failed" ] || grep -h -m 1 ERROR $failed >&2 || true
    die "a job failed; see" ${failed:-"${log/JOB/*}"}
  }
}

# The jobs' logs name each utterance that was skipped. Say so here too, where the user is looking.
report_warnings() {
  local job count pattern='^WARNING \(kaldi-ev|Did not successfully decode|Failed to decode|No features for'
  for ((job = 1; job <= nj; job++)); do
    count=$(grep -c -a -E "$pattern" "${1/JOB/$job}") || continue
    warn "$count warnings about speakers or utterances; see ${1/JOB/$job}"
  done
}

# diagnose <script of steps/diagnostic> <lang or graph> <dir>: Kaldi's reports. As there, they may fail.
diagnose() {
  local name file logs names="analyze_alignments get_phone_alignments.JOB"
  [ "$1" = analyze_alignments.sh ] ||
    names="analyze_alignments lattice_best_path.JOB get_lattice_stats.JOB dump_ali_frame analyze_lattice_depth_stats"
  [ -x "steps/diagnostic/$1" ] || return 0
  for name in $names; do
    find_logs "$3/log/$name.log"
    clear_logs "$3" ${logs[@]+"${logs[@]}"}
  done
  "steps/diagnostic/$1" --cmd "$cmd" "$2" "$3" || warn "steps/diagnostic/$1 failed, which affects only its report"
  for name in $names; do
    find_logs "$3/log/$name.log"
    for file in ${logs[@]+"${logs[@]}"}; do echo "$log_mark" >>"$file"; done
  done
}
