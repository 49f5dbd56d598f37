# shellcheck shell=bash
# shellcheck disable=SC2034,SC2154  # options are declared by name, and the scripts use what is set here
# Declaring and reading a script's options. Sourced by common.sh.

# option <name> <default> <help>: declares --name, and sets the variable. Declaring it again changes the default.
option_names=() option_groups=() option_defaults=() option_helps=() option_given=()
option() {
  local place
  for ((place = 0; place < ${#option_names[@]}; place++)); do
    [ "${option_names[place]}" != "$1" ] || break
  done
  option_names[place]=$1 option_defaults[place]=$2 option_helps[place]=${3:-${option_helps[place]}}
  option_groups[place]=${4:-${option_groups[place]:-}}
  printf -v "$1" %s "$2"
}

# ignored <name=Kaldi's default>...: declares options of Kaldi's scripts that have nothing to act on in ours.
ignored() {
  local setting
  for setting in "$@"; do option "${setting%%=*}" "${setting#*=}" "No effect." ignored; done
}

# warn_unused <reason> <name>...: warns of those of the options that are not at their defaults.
warn_unused() {
  local place name
  for place in "${!option_names[@]}"; do
    name=${option_names[place]}
    if [[ " ${*:2} " == *" $name "* && ${!name} != "${option_defaults[place]}" ]]; then
      warn "--${name//_/-} is ignored: $1"
    fi
  done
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

# Sets `passed` to `--name value` for each option of the groups $@ that the user gave.
pass_on_given() {
  local place name
  passed=()
  for place in "${!option_names[@]}"; do
    name=${option_names[place]}
    if [[ " $* " == *" ${option_groups[place]} "* ]] && ${option_given[place]:-false}; then
      passed+=("--${name//_/-}" "${!name}")
    fi
  done
}

# The section of --help for the option at the place $1.
section_of() {
  case ${option_groups[$1]}:${option_names[$1]} in
    ignored:*) section="Accepted for Kaldi's sake, and ignored" ;;
    kaldi:*) section="Passed to Kaldi's script" ;;
    mode:* | *:cmd | *:nj | *:stage | *:num_threads | *:method | *:fast | train:space | *:num_eigenvoices) section="Common options" ;;
    search:* | *beam | *:max_active) section=Search ;;
    train:*) section="How the space is built" ;;
    adapt:*) section="Details of the methods" ;;
    *) section="Other options" ;;
  esac
}

print_help() {
  local place default section title shown
  usage
  for title in "Common options" Search "Other options" "How the space is built" "Details of the methods" \
    "Passed to Kaldi's script" "Accepted for Kaldi's sake, and ignored"; do
    shown=$(for place in "${!option_names[@]}"; do
      section_of "$place"
      default=${option_defaults[place]}
      [ "$section" != "$title" ] ||
        printf '  %-22s %s\n' "--${option_names[place]//_/-}" "${option_helps[place]}${default:+  [default: $default]}"
    done)
    [ -z "$shown" ] || printf '\n%s:\n%s\n' "$title" "$shown"
    [ "$title" != "Common options" ] ||
      printf '  %-22s %s\n' --config "A shell file that sets options. The command line overrides it."
  done
}

# read_options <number of arguments> "$@": sets the declared options from --config and then from `--name value`
# or `--name=value`, and leaves the other arguments in `args`.
read_options() {
  source_path # again: as in Kaldi's scripts, what path.sh sets overrides the defaults
  local count=$1 name value pass place
  shift
  local given=("$@")
  for value in "$@"; do
    [[ $value != -h && $value != --help ]] || { print_help; exit 0; }
  done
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
        die "unknown option --${name//_/-}; see $me --help"
      elif [ $pass = options ]; then
        set_option "$name" "$value"
      fi
    done
  done
  [ $# -eq "$count" ] || { print_help >&2; exit 1; }
  args=("$@")
  for place in "${!option_names[@]}"; do
    [ "${option_groups[place]}" != ignored ] || warn_unused "it has no meaning here" "${option_names[place]}"
  done
}

set_option() {
  local place
  for place in "${!option_names[@]}"; do
    [ "${option_names[place]}" != "$1" ] || break
  done
  if [[ ${option_groups[place]} =~ ^(adapt|train|space|kaldi|ignored)$ ]]; then
    : # whoever they are passed on to checks them
  elif [[ ${!1} =~ ^(true|false)$ && ! $2 =~ ^(true|false)$ ]]; then
    die "--${1//_/-} is true or false, not '$2'"
  elif [[ ${!1} =~ ^-?[0-9.]+$ && ! $2 =~ ^-?[0-9.]+([eE][-+]?[0-9]+)?$ ]]; then
    die "--${1//_/-} is a number, not '$2'"
  fi
  printf -v "$1" %s "$2"
  option_given[place]=true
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
