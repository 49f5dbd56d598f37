# shellcheck shell=bash
# shellcheck disable=SC2034,SC2154  # options are declared by name, and the scripts use what is set here
# Sourced by the scripts beside it.

# The user's shell may have exported these, and our own `set` options must not reach Kaldi's scripts.
export -n SHELLOPTS
set +o noclobber +o noglob +o allexport
unset CDPATH
recipe_locale=${LC_ALL-}

here=$(dirname "${BASH_SOURCE[0]}")
# shellcheck source=kaldi_ev/recipe/steps/options.sh
. "$here/options.sh"
# shellcheck source=kaldi_ev/recipe/steps/jobs.sh
. "$here/jobs.sh"

me=$0

die() { echo "$me: ERROR: $*" >&2; exit 1; }
warn() { echo "$me: WARNING: $*" >&2; }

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
    [[ $file != */* || ! -f ${file%/*} ]] || die "${file%/*} is a file, where a folder with ${file##*/} is needed." \
      "Check the order of the arguments. Of the scripts, only the aligning ones take a model's zip"
    [ -f "$file" ] || die "$file does not exist; check the order of the arguments"
  done
}

need_programs() {
  local program
  for program in "$@"; do
    command -v "$program" >/dev/null || die "$program is not on the PATH; check path.sh"
  done
}

# The path of Kaldi's own script, also where ours has taken its name.
kaldi_script() {
  if [ -e "steps/.kaldi/$1" ]; then echo "steps/.kaldi/$1"; else echo "steps/$1"; fi
}

# The model directory $1, or the folder in it where version 3.4 of the Montreal Forced Aligner keeps the model.
model_folder() {
  if [ ! -e "$1/final.mdl" ] && [ -f "$1/acoustic/final.mdl" ]; then echo "$1/acoustic"; else echo "$1"; fi
}

independent_model() {
  if [ -f "$1/final.alimdl" ]; then echo "$1/final.alimdl"; else echo "$1/final.mdl"; fi
}

phone_list() { tr -dc 0-9: <"$1"; }

# The rspecifier of a job's speaker-independent features, for the model directory $1. No job applies
# --max-skipped, which is a share of the whole run: see check_done.
features() { echo "ark,s,cs:kaldi-ev feats --max-skipped=1 $1 $sdata/JOB ark:- |"; }

# Our own commands sort bytes. `recipe_locale` is what the recipe's scripts would see.
source_path() {
  set +eu # a recipe's path.sh is not written for these
  export LC_ALL=$recipe_locale
  # shellcheck disable=SC1091
  [ ! -f path.sh ] || . ./path.sh
  set -eu
  recipe_locale=${LC_ALL-}
  export PATH=$PATH:$PWD/utils LC_ALL=C
}

# check_inputs <step> <data> <dir> [options of `kaldi-ev script check`]: refuses bad input before anything is written.
# Sets `nj`. With --system it also sets `space_file`, `space_model`, `final_use` and `uses_space`: see
# kaldi_ev/recipe/model_choice.py.
check_inputs() {
  local found
  [[ $nj =~ ^([1-9][0-9]*)?$ ]] || die "--nj is a positive whole number, not '$nj'"
  awk -v share="$max_skipped" 'BEGIN { exit !(share >= 0 && share <= 1) }' || die "--max-skipped is from 0 to 1"
  need_files utils/split_data.sh
  found=$(kaldi-ev script check ${nj:+"--nj=$nj"} "${@:4}" "$1" "$3" "$2")
  IFS='|' read -r nj space_file space_model final_use uses_space <<<"$found"
}

# claim <step> <data> <dir> <use of text>: takes <dir> for this run. Sets `work`, for unfinished files, and `sdata`,
# a clean copy of the data in the shape of its split. Like Kaldi's, all steps but train leave that split in <data>.
claim() {
  local step=$1 data=$2 dir=$3 text=$4 leave_split=true
  [ "$step" != train ] || leave_split=false
  mkdir -p "$dir/log"
  if command -v flock >/dev/null; then # two runs into one directory would mix their files
    exec 9<"$dir/log"
    flock -n -E 75 9 2>/dev/null || [ $? -ne 75 ] || { trap - EXIT; die "another run is writing into $dir"; }
  fi
  work=$dir/.kaldi-ev-work sdata=$dir/.kaldi-ev-work/data/split$nj
  # What a failed run left serves only a later --stage of the same step, with the same jobs.
  if [ "$stage" -le "${first_stage:-0}" ] || [ ! -d "$sdata" ] || [ ! -e "$work/$step" ]; then rm -rf "$work"; fi
  rm -rf "$work/data" "$work/score"
  mkdir -p "$work"
  touch "$work/$step"
  kaldi-ev script copy --text="$text" --nj="$nj" --leave-split=$leave_split "$data" "$work"
}

# publish [options] <step> <dir> <from> <names with JOB...>: moves finished files into place.
publish() { kaldi-ev script publish --nj="$nj" "$@"; }

# with_eigenvoices <script of steps> <arguments...>: runs the recipe's own script as --replace would.
with_eigenvoices() {
  local copy
  need_files "$(kaldi_script "$1")"
  copy=$(kaldi-ev script private-copy -- "$(kaldi_script "$1")" "${@:2}")
  LC_ALL=$recipe_locale bash -c "$copy" "$me" "${@:2}" 9<&-
}
