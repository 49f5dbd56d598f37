#!/usr/bin/env bash
# Usage: run.pl [--option value]... [JOB=1:N] <log> <command...>. Runs the jobs at once, each with its log.
while [[ $1 == --* ]]; do shift 2; done
last=1 line='' running=() status=0
if [[ $1 == JOB=* ]]; then last=${1#*:} && shift; fi
for word in "${@:2}"; do
  if [[ $word == *' '* ]]; then line+="\"$word\" "; else line+="$word "; fi
done
mkdir -p "$(dirname "$1")"
for job in $(seq "$last"); do
  { echo "# ${line//JOB/$job}" && bash -c "${line//JOB/$job}"; } >"${1//JOB/$job}" 2>&1 &
  running+=($!)
done
for job in "${running[@]}"; do wait "$job" || status=1; done
exit $status
