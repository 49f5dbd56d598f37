# The functions that kaldi_ev/recipe/private_copy.py adds to a recipe's own script.
#
# They run in that script's shell, so their names have a prefix, and they work under any `set` options. The copy sets:
#   kaldi_ev_script    the script's name
#   kaldi_ev_options   the options of ours that were on the command line
#   kaldi_ev_defaults  the options that `install-steps --replace` set for every call, which those override
#   kaldi_ev_names     the variables by which --config or path.sh can set more of them

kaldi_ev_declined=75 # the status by which our commands say that Kaldi's own should run

# kaldi_ev_note_environment: runs before the script reads its options. Notes the values that `kaldi_ev_names` have
# from the environment, which are not options.
kaldi_ev_note_environment() {
  local kaldi_ev_name
  kaldi_ev_inherited=()
  for kaldi_ev_name in "${kaldi_ev_names[@]}"; do kaldi_ev_inherited+=("${!kaldi_ev_name-}"); done
}

# kaldi_ev_gather_options: runs after the script has read its options. Adds those that --config or path.sh set to the
# front of `kaldi_ev_options`, so that the command line's override them.
kaldi_ev_gather_options() {
  local kaldi_ev_place kaldi_ev_name
  for kaldi_ev_place in "${!kaldi_ev_names[@]}"; do
    kaldi_ev_name=${kaldi_ev_names[kaldi_ev_place]}
    [ "${!kaldi_ev_name-}" = "${kaldi_ev_inherited[kaldi_ev_place]}" ] ||
      kaldi_ev_options=("--${kaldi_ev_name//_/-}=${!kaldi_ev_name}" ${kaldi_ev_options[@]+"${kaldi_ev_options[@]}"})
  done
}

# kaldi_ev_call <step of `kaldi-ev script`> <arguments...>: runs that step with our options, and gives its status.
kaldi_ev_call() {
  kaldi-ev script "$1" --script="$kaldi_ev_script" ${kaldi_ev_defaults[@]+"${kaldi_ev_defaults[@]}"} \
    ${kaldi_ev_options[@]+"${kaldi_ev_options[@]}"} "${@:2}"
}

# kaldi_ev_begin <target directory>: checks our options, and saves the files that the script may overwrite.
# From here on, the script's `exit` first lets us finish.
kaldi_ev_begin() {
  kaldi_ev_target=$1
  kaldi_ev_begun=$(kaldi_ev_call begin -- "$1") || builtin exit 1
  # shellcheck disable=SC2317,SC2329  # the script calls it
  exit() {
    local kaldi_ev_status=${1-$?}
    if [ "$(exec sh -c 'echo "$PPID"')" = $$ ]; then # not in a subshell; bash 3.2 has no $BASHPID
      kaldi_ev_call finish --status="$kaldi_ev_status" --begun="$kaldi_ev_begun" --cmd="${cmd-}" --lang="${lang-}" \
        --split="${sdata-}" --source="${srcdir-}" --ali-dir="${alidir-}" --features="${sifeats-}" \
        -- "$kaldi_ev_target" || kaldi_ev_status=$?
    fi
    builtin exit "$kaldi_ev_status"
  }
}

# kaldi_ev_stand_ins <the script's arguments>: prints the bash that sets them, with the data, and in training the
# alignments, that --find-speakers needs. Without that option it prints nothing.
kaldi_ev_stand_ins() {
  local kaldi_ev_folders
  [[ "${kaldi_ev_defaults[*]-} ${kaldi_ev_options[*]-}" == *--find-speakers=* ]] || return 0
  if [ $# -eq 4 ]; then # an aligning script
    kaldi_ev_folders=$(kaldi_ev_call stand-in-data --nj="${nj-}" -- "$4" "$1") || return 0
    printf '%q ' set -- "$kaldi_ev_folders" "$2" "$3" "$4"
  elif [ $# -eq 6 ]; then
    kaldi_ev_folders=$(kaldi_ev_call stand-ins --ali-dir="$5" -- "$6" "$3") || return 0
    printf '%q ' set -- "$1" "$2" "${kaldi_ev_folders%$'\n'*}" "$4" "${kaldi_ev_folders#*$'\n'}" "$6"
  fi
}

# kaldi_ev_estimate <$cmd and a job that estimates transforms>: runs ours in its place. Once ours has declined, and
# said why, the script's own jobs run.
kaldi_ev_estimate() {
  local kaldi_ev_status=0
  if [ -z "${kaldi_ev_has_declined-}" ]; then
    kaldi_ev_call exchange --lang="${lang-}" --split="${sdata-}" --ali-dir="${alidir-}" -- "$kaldi_ev_target" "$@" ||
      kaldi_ev_status=$?
    [ $kaldi_ev_status -eq $kaldi_ev_declined ] || return $kaldi_ev_status
    kaldi_ev_has_declined=true
  fi
  "$@"
}

# kaldi_ev_hand_over <our script> <the variables of the options that both take> <arguments...>: runs our script in
# place of the rest of this one, and exits. It returns only if ours has declined.
kaldi_ev_hand_over() {
  local kaldi_ev_name kaldi_ev_theirs=(--max-skipped=1) kaldi_ev_status=0 # Kaldi's scripts have no such limit
  kaldi_ev_theirs+=(${kaldi_ev_defaults[@]+"${kaldi_ev_defaults[@]}"})
  for kaldi_ev_name in $2; do kaldi_ev_theirs+=("--$kaldi_ev_name=${!kaldi_ev_name-}"); done
  KALDI_EV_REPLACES=$kaldi_ev_script KALDI_EV_OWN_OPTIONS=${kaldi_ev_options[*]-} bash "${BASH_SOURCE[0]%/*}/$1" \
    "${kaldi_ev_theirs[@]}" ${kaldi_ev_options[@]+"${kaldi_ev_options[@]}"} "${@:3}" || kaldi_ev_status=$?
  [ $kaldi_ev_status -eq $kaldi_ev_declined ] || exit $kaldi_ev_status
}

# kaldi_ev_allow_no_graphs <model directory>: turns the script's --use-graphs off if the directory has final.ev but no
# graphs, as one that train_ev.sh made.
kaldi_ev_allow_no_graphs() {
  if [ "${use_graphs-}" = true ] && [ -f "$1/final.ev" ] && [ ! -f "$1/fsts.1.gz" ]; then
    echo "$0: --use-graphs true is ignored: $1 has no fsts.JOB.gz, so they are compiled" >&2
    use_graphs=false
  fi
}
