# shellcheck shell=bash
# shellcheck disable=SC2034,SC2154  # options are declared by name, and the scripts use what is set here
# Sourced by the scripts beside it.

here=$(dirname "${BASH_SOURCE[0]}")
# shellcheck source=kaldi_ev/steps/options.sh
. "$here/options.sh"
# shellcheck source=kaldi_ev/steps/jobs.sh
. "$here/jobs.sh"
# shellcheck source=kaldi_ev/steps/space.sh
. "$here/space.sh"

# The name of the Kaldi script that the recipe called, after `kaldi-ev install-steps --replace`.
replaces=${KALDI_EV_REPLACES:-}
unset KALDI_EV_REPLACES
me=$0
[ -z "$replaces" ] || me=${0##*/}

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
  if [ -e steps/.kaldi ]; then echo "steps/.kaldi/$1"; else echo "steps/$1"; fi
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

# claim <step> <data> <dir> <use of text> [options of `kaldi-ev script check`]: checks the data and <dir>, and
# takes <dir> for this run. Sets `nj`; `work`, for unfinished files; and `sdata`, a split of a clean copy of the data.
# With --system it also sets `space_file`, `space_model`, `final_use` and `uses_space`: see kaldi_ev/recipe/recipe_models.py.
claim() {
  local step=$1 data=$2 dir=$3 text=$4 job found
  shift 4
  [[ $nj =~ ^([1-9][0-9]*)?$ ]] || die "--nj is a positive whole number, not '$nj'"
  awk -v share="$max_skipped" 'BEGIN { exit !(share >= 0 && share <= 1) }' || die "--max-skipped is from 0 to 1"
  need_files utils/split_data.sh
  found=$(kaldi-ev script check ${nj:+"--nj=$nj"} ${replaces:+--replacing=true} "$@" "$step" "$dir" "$data")
  IFS='|' read -r nj space_file space_model final_use uses_space <<<"$found"
  mkdir -p "$dir/log"
  if command -v flock >/dev/null; then # two runs into one directory would mix their files
    exec 9<"$dir/log"
    flock -n -E 75 9 2>/dev/null || [ $? -ne 75 ] || die "another run is writing into $dir"
  fi
  work=$dir/.kaldi-ev-work sdata=$dir/.kaldi-ev-work/data/split$nj
  # What a failed run left serves only a later --stage of the same step, with the same jobs.
  if [ "$stage" -le "${first_stage:-0}" ] || [ ! -d "$sdata" ] || [ ! -e "$work/$step" ]; then rm -rf "$work"; fi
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

# publish [options] <step> <dir> <from> <names with JOB...>: moves finished files into place.
publish() { kaldi-ev script publish --nj="$nj" ${replaces:+--replacing=true} "$@"; }

# Kaldi's scripts leave a split in the data directory $1, and some later stages count on it.
leave_split() {
  utils/split_data.sh "$1" "$nj" >/dev/null 2>&1 || warn "could not write $1/split$nj, which later stages may want"
}
