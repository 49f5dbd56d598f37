# shellcheck disable=SC2034  # recipe/script_options.py writes the assignments
# Declaring and reading a script's options, which recipe/script_options.py parses. Sourced by common.sh.

declarations=()

# option <name> <default> <help> [<group>]: declares --name. Declaring it again changes its default and help.
option() { declarations+=("--declare=${4-}|$1|$2|$3"); }

# ignored_options <name=Kaldi's default>...: declares options of Kaldi's scripts that have nothing to act on in ours.
ignored_options() {
  local setting
  for setting in "$@"; do option "${setting%%=*}" "${setting#*=}" "It has no effect here." ignored; done
}

# shared_options <groups...>: declares the options of these groups of FOR_SCRIPTS in kaldi_ev/options.py.
shared_options() { declarations+=("${@/#/--declare=}"); }

# source_path: runs the recipe's path.sh, if it has one.
source_path() {
  set +eu # a recipe's path.sh is not written for these
  export LC_ALL=$recipe_locale
  # shellcheck disable=SC1091
  [ ! -f path.sh ] || . ./path.sh
  set -eu
  recipe_locale=${LC_ALL-}
  export PATH=$PATH:$PWD/utils LC_ALL=C
}

# print_help: prints the comment at the top of the script, and its options.
print_help() {
  sed -n -E '/^#(!| shellcheck )/d; /^#/!q; s/^# ?//p' "$0"
  command -v kaldi-ev >/dev/null || { echo "The options are listed when kaldi-ev is on the PATH."; return; }
  kaldi-ev script options --print=help "${declarations[@]}"
}

# read_options <number of arguments> "$@": does the work of Kaldi's parse_options.sh. Sets a variable for each declared
# option, from its default, path.sh, --config and the command line in turn, and the array `args` to the other arguments.
read_options() {
  local word assignments current=()
  source_path
  for word in "${@:2}"; do
    [[ $word != -h && $word != --help ]] || { print_help; exit 0; }
  done
  need_programs kaldi-ev
  assignments=$(kaldi-ev script options --print=defaults "${declarations[@]}")
  eval "$assignments"
  source_path # again: as in Kaldi's scripts, what path.sh sets overrides the defaults
  for word in $(names_in all); do current+=("--current=$word=${!word-}"); done
  assignments=$(kaldi-ev script --caller="$me" read-options "${declarations[@]}" "${current[@]}" -- "${@:2}")
  eval "$assignments"
  [ ${#args[@]} -eq "$1" ] || { print_help >&2; exit 1; }
  # shellcheck disable=SC2046  # a list of names
  warn_unused "it has no meaning here" $(names_in ignored)
}

# names_in <group>: prints the names of the group's options. Besides the declared groups there are `all`, `given` (by the
# user), `changed` (from the default), and `per_speaker` (those of `train` that accumulating needs).
names_in() {
  local variable=names_in_$1
  echo "${!variable-}"
}

# is_in <group> <name>: succeeds if that option is in the group.
is_in() { [[ " $(names_in "$1") " == *" $2 "* ]]; }

# flags_of <group>: prints --name=value for each option of the group that has a value. They are safe to use unquoted.
flags_of() {
  local name
  for name in $(names_in "$1"); do
    need_plain_paths "${!name}"
    [ -z "${!name}" ] || printf '%s ' "--${name//_/-}=${!name}"
  done
}

# warn_unused <reason> <names...>: warns of each of these options that is not at its default.
warn_unused() {
  local name
  for name in "${@:2}"; do
    ! is_in changed "$name" || warn "--${name//_/-} is ignored: $1"
  done
}
