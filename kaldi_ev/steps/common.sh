# shellcheck shell=bash
# Sourced by the three scripts beside it.

# shellcheck disable=SC2034  # for the calling scripts
for_adapt="method tau structural_tau prior discount num_iters mllr_threshold sev_threshold sev_trigger fmllr_update_type
  fmllr_min_count max_skipped"

die() { echo "$0: ERROR: $*" >&2; exit 1; }
warn() { echo "$0: WARNING: $*" >&2; }

# Kaldi's job runners paste their arguments into a shell command, so a path that the shell would
# interpret is refused here, before anything runs.
plain_paths() {
  local path LC_ALL=C unsafe=$'[][:space:][:cntrl:]$`"\'\\\\;&|<>(){}*?!#[]|^[-~]|JOB'
  for path in "$@"; do
    [[ ! $path =~ $unsafe ]] || die "Kaldi's job runners cannot pass on the path '$path', which has a space," \
      "a shell character or the word JOB. Use a symbolic link with a plain name."
  done
}

need_files() {
  local file
  for file in "$@"; do
    [ -f "$file" ] || die "$file does not exist; check the order of the arguments"
  done
}

need_programs() {
  local program
  for program in "$@"; do
    command -v "$program" >/dev/null || die "$program is not on the PATH; check path.sh"
  done
}

need_model_dir() {
  [ -f "$1/final.ev" ] || die "$1/final.ev does not exist; run steps_ev/train_ev.sh, or check the order of the arguments"
  need_files "$1/final.mdl"
}

independent_model() {
  if [ -f "$1/final.alimdl" ]; then echo "$1/final.alimdl"; else echo "$1/final.mdl"; fi
}

phone_list() { tr -dc 0-9: <"$1"; }

# The rspecifier of a job's speaker-independent features, for the model directory $1.
features() { echo "ark,s,cs:kaldi-ev feats --max-skipped=${max_skipped:-0.2} $1 $sdata/JOB ark:- |"; }

# As many jobs as made the alignments in $1, or fewer if the data directory $2 has fewer speakers.
count_jobs() {
  local jobs speakers
  jobs=$(tr -dc 0-9 <"$1/num_jobs" 2>/dev/null) || jobs=1
  speakers=$(kaldi-ev info "$2" | awk '$1 == "speakers" { print $2 }')
  echo $((speakers < jobs ? speakers : jobs))
}

source_path() {
  set +eu # a recipe's path.sh is not written for these
  # shellcheck disable=SC1091
  [ ! -f path.sh ] || . ./path.sh
  set -eu
  PATH=$PATH:$PWD/utils
}

declare_empty() {
  local name
  for name in $1; do printf -v "$name" %s ''; done
}

# Sets `passed` to --name=value for each of the named options that was given.
pass_on() {
  local name
  passed=()
  for name in $1; do
    if [ -n "${!name}" ]; then
      plain_paths "${!name}"
      passed+=("--${name//_/-}=${!name}")
    fi
  done
}

# read_options "<names>" "$@": sets the named variables from --config and then from `--name value`
# or `--name=value`, and leaves the other arguments in `args`. Values are never evaluated.
read_options() {
  local names=" ${1//$'\n'/ } " name value pass
  shift
  local given=("$@")
  for pass in config options; do
    set -- ${given[@]+"${given[@]}"}
    while [[ ${1:-} == -* ]]; do
      if [[ $1 == -h || $1 == --help ]]; then
        usage
        exit 0
      elif [[ $1 == *=* ]]; then
        name=${1%%=*} value=${1#*=}
      else
        [ $# -ge 2 ] || die "the option $1 needs a value"
        name=$1 value=$2
        shift
      fi
      shift
      name=${name#--} name=${name//-/_}
      if [ "$name" = config ]; then
        [ $pass = options ] || read_config "$names" "$value"
      elif [[ $names != *" $name "* ]]; then
        die "unknown option --${name//_/-}; see $0 --help"
      elif [ $pass = options ]; then
        set_option "$name" "$value"
      fi
    done
  done
  # shellcheck disable=SC2034  # for the calling script
  args=("$@")
}

set_option() {
  if [[ ${!1} =~ ^(true|false)$ && ! $2 =~ ^(true|false)$ ]]; then
    die "--${1//_/-} is true or false, not '$2'"
  elif [[ ${!1} =~ ^-?[0-9.]+$ && ! $2 =~ ^-?[0-9.]+([eE][-+]?[0-9]+)?$ ]]; then
    die "--${1//_/-} is a number, not '$2'"
  fi
  printf -v "$1" %s "$2"
}

# Lines of name=value. One file often serves several scripts, so names of others are passed over.
read_config() {
  local line name setting='^[[:space:]]*(export[[:space:]]+|--)?([A-Za-z0-9_-]+)=("([^"]*)"|'"'([^']*)'"'|([^[:space:];]*))'
  [ -f "$2" ] || die "the config file $2 does not exist"
  while IFS= read -r line || [ -n "$line" ]; do
    line=${line#$'\xef\xbb\xbf'} line=${line%$'\r'}
    if [[ $line =~ $setting ]]; then
      name=${BASH_REMATCH[2]//-/_}
      [[ $1 != *" $name "* ]] || set_option "$name" "${BASH_REMATCH[4]}${BASH_REMATCH[5]}${BASH_REMATCH[6]}"
    elif [[ ! $line =~ ^[[:space:]]*(#|$) ]]; then
      die "$2: expected name=value in UTF-8, found '$line'"
    fi
  done <"$2"
}

# claim <data> <dir> <nj>: takes <dir> for this run, and sets `sdata` to a private split of a checked
# copy of the data. Kaldi's own splitter makes it, so later stages find each speaker in the job they expect.
claim() {
  [[ $3 =~ ^[1-9][0-9]*$ ]] || die "--nj is a positive whole number, not '$3'"
  need_files utils/split_data.sh
  kaldi-ev copy-data --nj="$3" "$1"
  mkdir -p "$2/log" "$2/.work"
  if command -v flock >/dev/null; then # two runs into one directory would mix their files
    exec 9<"$2/log"
    flock -n -E 75 9 2>/dev/null || [ $? -ne 75 ] || die "another run is writing into $2"
  fi
  rm -rf "$2/.work/data"
  kaldi-ev copy-data "$1" "$2/.work/data"
  utils/split_data.sh "$2/.work/data" "$3" || die "utils/split_data.sh failed on $1"
  sdata=$2/.work/data/split$3
}

# run_jobs <log> <runner options...> -- <command...>: runs through $cmd, and stops if any stage of
# a job's pipeline fails.
run_jobs() {
  local log=$1 options=()
  shift
  while [ "$1" != -- ]; do options+=("$1"); shift; done
  shift
  rm -f "${log%%JOB*}"[0-9]*.log
  # shellcheck disable=SC2086,SC2154  # $cmd is the caller's, and may carry options
  $cmd ${options[@]+"${options[@]}"} "$log" set -o pipefail \; "$@" || {
    local failed
    failed=$(grep -L -E 'Ended \(code 0\)|Finished at .* with status 0' "${log%%JOB*}"* 2>/dev/null) || true
    # shellcheck disable=SC2086  # a list of plain paths
    [ -z "$failed" ] || grep -h -m 1 ERROR $failed >&2 || true
    die "a job failed; see" ${failed:-"${log/JOB/*}"}
  }
}

# Removes the files <pattern with JOB> of an earlier run with more than <nj> jobs.
remove_later_jobs() {
  local job=$(($2 + 1))
  while [ -e "${1/JOB/$job}" ]; do
    rm "${1/JOB/$job}"
    job=$((job + 1))
  done
}

# publish <from> <dir> <nj> <names with JOB...>: moves the files into place once every job has finished.
publish() {
  local from=$1 to=$2 jobs=$3 name job
  shift 3
  echo "$jobs" >"$from/num_jobs"
  for name in "$@"; do
    for ((job = 1; job <= jobs; job++)); do
      mv -f "$from/${name/JOB/$job}" "$to/${name/JOB/$job}"
    done
    remove_later_jobs "$to/$name" "$jobs"
  done
  mv -f "$from/num_jobs" "$to/num_jobs"
}

# The jobs' logs name each utterance that was skipped. Say so here too, where the user is looking.
report_warnings() {
  local job count pattern='^WARNING \(kaldi-ev|Did not successfully decode|Failed to decode|No features for'
  # shellcheck disable=SC2154  # nj is the caller's
  for ((job = 1; job <= nj; job++)); do
    count=$(grep -c -a -E "$pattern" "${1/JOB/$job}") || continue
    warn "$count warnings about speakers or utterances; see ${1/JOB/$job}"
  done
}
