# shellcheck shell=bash disable=SC2261 # the channel is a descriptor, which ShellCheck takes for a file name
# The functions that private_copy.py adds to a recipe's own script. They run in that script's shell, under bash 3.2 too.

# kaldi_ev_ask <event> <words...>: sends those, and all the variables, to the Python that runs this script.
# The answer is a line of bash. It is run here, with the words as "$@".
kaldi_ev_ask() {
  local kaldi_ev_name kaldi_ev_answer IFS=$' \t\n'
  {
    printf '%s\0' $# "$@"
    for kaldi_ev_name in $(compgen -v); do printf '%s=%s\0' "$kaldi_ev_name" "${!kaldi_ev_name-}"; done
    printf '\0'
  } >&"$KALDI_EV_CHANNEL" 2>/dev/null # under `set -x`, the whole environment would go into the user's log
  read -r -d '' kaldi_ev_answer <&"$KALDI_EV_CHANNEL" || builtin exit 1
  shift
  eval "$kaldi_ev_answer"
}

# What we do after the script needs its last variables.
exit() {
  local kaldi_ev_status=${1-$?}
  kaldi_ev_ask exit
  builtin exit "$kaldi_ev_status"
}
