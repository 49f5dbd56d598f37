# shellcheck shell=bash
# shellcheck disable=SC2034,SC2154  # options are declared by name, and the scripts use what is set here
# Sourced by the scripts beside it.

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
    [ -e "$file" ] || [ ! -L "$file" ] || die "$file is a link to $(readlink "$file"), which does not exist"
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
  [ -e "$1/final.ev" ] || [ -L "$1/final.ev" ] ||
    die "$1/final.ev does not exist; run steps_ev/train_ev.sh, or check the order of the arguments"
  need_files "$1/final.ev" "$1/final.mdl"
}

independent_model() {
  if [ -f "$1/final.alimdl" ]; then echo "$1/final.alimdl"; else echo "$1/final.mdl"; fi
}

phone_list() { tr -dc 0-9: <"$1"; }

# The rspecifier of a job's speaker-independent features, for the model directory $1. No job applies
# --max-skipped, which is a share of the whole run: see check_done.
features() { echo "ark,s,cs:kaldi-ev feats --max-skipped=1 $1 $sdata/JOB ark:- |"; }

source_path() {
  set +eu # a recipe's path.sh is not written for these
  # shellcheck disable=SC1091
  [ ! -f path.sh ] || . ./path.sh
  set -eu
  export PATH=$PATH:$PWD/utils LC_ALL=C
}

# option <name> <default> <help>: declares --name, and sets the variable. Declaring it again changes the default.
option_names=() option_groups=() option_defaults=() option_helps=()
option() {
  local place
  for ((place = 0; place < ${#option_names[@]}; place++)); do
    [ "${option_names[place]}" != "$1" ] || break
  done
  option_names[place]=$1 option_defaults[place]=$2 option_helps[place]=${3:-${option_helps[place]}}
  option_groups[place]=${4:-${option_groups[place]:-}}
  printf -v "$1" %s "$2"
}

# Declares the options of these groups of kaldi_ev/options.py.
options_of() {
  local group name default help
  command -v kaldi-ev >/dev/null || return 0 # --help works without it, and read_options refuses all else
  while IFS='|' read -r group name default help; do
    option "$name" "$default" "$help" "$group"
  done < <(kaldi-ev script options "$@")
}

# Sets `passed` to --name=value for each option of the group $1 that has a value.
pass_on() {
  local place name
  passed=()
  for place in "${!option_names[@]}"; do
    name=${option_names[place]}
    if [ "${option_groups[place]}" = "$1" ] && [ -n "${!name}" ]; then
      plain_paths "${!name}"
      passed+=("--${name//_/-}=${!name}")
    fi
  done
}

print_help() {
  local place default
  usage
  printf '  %-22s %s\n' --config "A shell file that sets options. The command line overrides it."
  for place in "${!option_names[@]}"; do
    default=${option_defaults[place]}
    printf '  %-22s %s\n' "--${option_names[place]//_/-}" "${option_helps[place]}${default:+  [default: $default]}"
  done
}

# read_options <number of arguments> "$@": sets the declared options from --config and then from `--name value`
# or `--name=value`, and leaves the other arguments in `args`.
read_options() {
  local count=$1 name value pass
  shift
  local given=("$@")
  if [[ " $* " == *" -h "* || " $* " == *" --help "* ]]; then
    print_help
    exit 0
  fi
  need_programs kaldi-ev
  for pass in config options; do
    set -- ${given[@]+"${given[@]}"}
    while [[ ${1:-} == -* ]]; do
      if [[ $1 == *=* ]]; then
        name=${1%%=*} value=${1#*=}
      else
        [ $# -ge 2 ] || die "the option $1 needs a value"
        name=$1 value=$2
        shift
      fi
      shift
      name=${name#--} name=${name//-/_}
      if [ "$name" = config ]; then
        [ $pass = options ] || read_config "$value"
      elif [[ " ${option_names[*]} " != *" $name "* ]]; then
        die "unknown option --${name//_/-}; see $0 --help"
      elif [ $pass = options ]; then
        set_option "$name" "$value"
      fi
    done
  done
  [ $# -eq "$count" ] || { print_help >&2; exit 1; }
  args=("$@")
}

set_option() {
  local place
  for place in "${!option_names[@]}"; do
    [ "${option_names[place]}" != "$1" ] || break
  done
  if [[ ${option_groups[place]} =~ ^(adapt|train)$ ]]; then
    : # passed on to kaldi-ev, which checks them
  elif [[ ${!1} =~ ^(true|false)$ && ! $2 =~ ^(true|false)$ ]]; then
    die "--${1//_/-} is true or false, not '$2'"
  elif [[ ${!1} =~ ^-?[0-9.]+$ && ! $2 =~ ^-?[0-9.]+([eE][-+]?[0-9]+)?$ ]]; then
    die "--${1//_/-} is a number, not '$2'"
  fi
  printf -v "$1" %s "$2"
}

# The file is shell, and sees the options as variables. It often serves several scripts, so its other
# variables are passed over, unless it exports them.
read_config() {
  local kind name value current=()
  for name in "${option_names[@]}"; do current+=("$name=${!name}"); done
  while IFS= read -r -d '' kind && IFS= read -r -d '' name && IFS= read -r -d '' value; do
    case $kind in
      option) set_option "$name" "$value" ;;
      export) export "$name=$value" ;;
      end) return ;;
    esac
  done < <(kaldi-ev script config -- "$1" "${current[@]}")
  die "cannot use the config file $1"
}

# claim <step> <data> <dir> <use of text> [options of `kaldi-ev script check`]: checks the data and <dir>, and
# takes <dir> for this run. Sets `nj`; `work`, for unfinished files; and `sdata`, a split of a clean copy of the data.
claim() {
  local step=$1 data=$2 dir=$3 text=$4 job
  shift 4
  [[ $nj =~ ^([1-9][0-9]*)?$ ]] || die "--nj is a positive whole number, not '$nj'"
  awk -v share="$max_skipped" 'BEGIN { exit !(share >= 0 && share <= 1) }' || die "--max-skipped is from 0 to 1"
  need_files utils/split_data.sh
  nj=$(kaldi-ev script check ${nj:+"--nj=$nj"} "$@" "$step" "$data" "$dir")
  mkdir -p "$dir/log"
  if command -v flock >/dev/null; then # two runs into one directory would mix their files
    exec 9<"$dir/log"
    flock -n -E 75 9 2>/dev/null || [ $? -ne 75 ] || die "another run is writing into $dir"
  fi
  work=$dir/.kaldi-ev-work sdata=$dir/.kaldi-ev-work/data/split$nj
  # What a failed run left serves only a later --stage of the same step, with the same jobs.
  if [ "$stage" -le 0 ] || [ ! -d "$sdata" ] || [ ! -e "$work/$step" ]; then rm -rf "$work"; fi
  rm -rf "$work/data" "$work/score"
  mkdir -p "$work"
  touch "$work/$step"
  kaldi-ev script copy --text="$text" "$data" "$work"
  utils/split_data.sh "$work/data" "$nj" >/dev/null || die "utils/split_data.sh failed on $data"
  if ! sort -c "$work/data/utt2spk" 2>/dev/null; then
    for ((job = 1; job <= nj; job++)); do
      sort -o "$sdata/$job/utt2spk" "$sdata/$job/utt2spk"
      utils/utt2spk_to_spk2utt.pl "$sdata/$job/utt2spk" >"$sdata/$job/spk2utt"
    done
  fi
}

# Kaldi's scripts leave a split in the data directory $1, and some later stages count on it.
leave_split() {
  utils/split_data.sh "$1" "$nj" >/dev/null 2>&1 || warn "could not write $1/split$nj, which later stages may want"
}

# Our logs are known by the start of the command in them. Anybody else's go into the backup.
clear_logs() {
  local file job number=1 foreign=()
  for file in "$1" "${1%%JOB*}"[0-9]*.log; do
    job=${file#"${1%%JOB*}"}
    [[ -f $file && ${job%.log} =~ ^[0-9]*$ ]] || continue
    if grep -q -a -F 'set -o pipefail ; ' "$file"; then rm "$file"; else foreign+=("$file"); fi
  done
  [ ${#foreign[@]} -gt 0 ] || return 0
  while [ -e "${1%/log/*}/.backup/log.$number" ]; do number=$((number + 1)); done
  mkdir -p "${1%/log/*}/.backup/log.$number"
  mv "${foreign[@]}" "${1%/log/*}/.backup/log.$number"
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
  found="$((total - count)) of $((total)) utterances were skipped"
  awk -v n="$count" -v total="$total" -v share="$max_skipped" 'BEGIN { exit !(n > 0 && total - n <= share * total + 1e-9) }' ||
    die "$found, more than --max-skipped $max_skipped allows; see ${1/JOB/*}"
  ${3:-warn} "$found; see ${1/JOB/*}"
}

# run_jobs <log> <runner options...> -- <command...>: runs through $cmd, and stops if any stage of
# a job's pipeline fails.
run_jobs() {
  local log=$1 options=()
  shift
  while [ "$1" != -- ]; do options+=("$1"); shift; done
  shift
  clear_logs "$log"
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
