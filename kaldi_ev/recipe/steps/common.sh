# Functions for the scripts beside this file. They take arguments, and give their result on stdout or as their status.
# They also read the options --cmd, --nj, --stage, --num-threads and --max-skipped.
# Only read_options sets a script's variables.

# The user's shell may have exported these, and our own `set` options must not reach Kaldi's scripts.
export -n SHELLOPTS
set +o noclobber +o noglob +o allexport
unset CDPATH

me=$0                    # the script's name in messages
recipe_locale=${LC_ALL-} # what the recipe's own scripts are to see; our commands sort bytes
here=$(dirname "${BASH_SOURCE[0]}")
. "$here/options.sh"
. "$here/jobs.sh"

die() { echo "$me: ERROR: $*" >&2; exit 1; }
warn() { echo "$me: WARNING: $*" >&2; }

# need_plain_paths <paths...>: stops at a path that a shell would interpret. Kaldi's job runners paste their arguments
# into a shell command.
need_plain_paths() {
  local path LC_ALL=C unsafe=$'[][:space:][:cntrl:]$`"\'\\\\;&|<>(){}*?!#[]|^[-~]|JOB'
  for path in "$@"; do
    [[ ! $path =~ $unsafe ]] || die "Kaldi's job runners cannot pass on the path '$path', which has a space," \
      "a shell character or the word JOB. Use a symbolic link with a plain name."
  done
}

# need_files <paths...>: stops unless each is a file.
need_files() {
  local file
  for file in "$@"; do
    [ -e "$file" ] || [ ! -L "$file" ] || die "$file is a link to $(readlink "$file"), which does not exist"
    [[ $file != */* || ! -f ${file%/*} ]] || die "${file%/*} is a file, where a folder with ${file##*/} is needed." \
      "Of the scripts, only the aligning ones take a model's zip"
    [ -f "$file" ] || die "$file does not exist$(kaldi-ev script mix-up -- "$file")"
  done
}

# need_programs <names...>: stops unless each is on the PATH.
need_programs() {
  local program
  for program in "$@"; do
    command -v "$program" >/dev/null || die "$program is not on the PATH; check path.sh"
  done
}

# kaldi_script <name>: prints the path of that script of Kaldi's steps, also where a wrapper has taken its name.
kaldi_script() {
  if [ -e "steps/.kaldi/$1" ]; then echo "steps/.kaldi/$1"; else echo "steps/$1"; fi
}

# si_model_of <model-dir>: prints the path of the model for speaker-independent features.
si_model_of() {
  if [ -f "$1/final.alimdl" ]; then echo "$1/final.alimdl"; else echo "$1/final.mdl"; fi
}

# id_list <file>: prints the numbers and colons of a file such as silence.csl, without what an editor may have added.
id_list() { tr -dc 0-9: <"$1"; }

# check_inputs <step> <data> <dir> [options of `kaldi-ev script check`]: stops on bad input, and writes nothing.
# Prints one line of fields between bars, which recipe/step_plans.py describes. The first is the number of jobs.
check_inputs() {
  need_files utils/split_data.sh
  kaldi-ev script check ${nj:+"--nj=$nj"} "${@:4}" "$1" "$3" "$2"
}

# lock_directory <dir>: makes <dir>/log, and stops if another run is writing there. The lock lasts as long as the script.
lock_directory() {
  mkdir -p "$1/log"
  command -v flock >/dev/null || return 0
  exec 9<"$1/log"
  flock -n -E 75 9 2>/dev/null || [ $? -ne 75 ] || { trap - EXIT; die "another run is writing into $1"; }
}

# prepare_work <step> <data> <work> <use of text: align, score or none> [<first stage>]: makes the folder <work> for
# unfinished files. <work>/data is a clean copy of <data>, and its split$nj is all that the jobs read of the data.
# Like Kaldi's, the steps that align or decode also leave that split in <data>.
prepare_work() {
  local step=$1 data=$2 work=$3 text=$4 first_stage=${5:-0} leave_split=true
  [[ $step != train && $step != nnet-input ]] || leave_split=false
  # What a failed run left serves only a later --stage of the same step, with the same jobs.
  if [ "$stage" -le "$first_stage" ] || [ ! -d "$work/data/split$nj" ] || [ ! -e "$work/$step" ]; then rm -rf "$work"; fi
  rm -rf "$work/data" "$work/score"
  mkdir -p "$work"
  touch "$work/$step"
  kaldi-ev script copy --text="$text" --nj="$nj" --leave-split=$leave_split "$data" "$work"
}

# find_speakers_in <split> <model-dir> <log-dir> <folder> <most jobs> [options of `kaldi-ev script find-speakers`]: finds
# the speakers in the $nj jobs of <split>, and writes <folder>/split, in which each of them is in one job. Prints the
# number of those jobs.
find_speakers_in() {
  kaldi-ev script find-speakers --cmd="$cmd" --nj="$5" --num-threads="$num_threads" "${@:6}" "$1" "$nj" "$2" "$3/find" "$4"
}

# fit_transforms <folder> <split> <model-dir> <log-dir> <output with JOB> <posteriors> <options of kaldi-ev adapt...>
# <model>: writes the transforms of the speakers found in <folder> as those of the user's <split>. A label that holds
# several of them gets Kaldi's fMLLR on all its <posteriors>, under --silence-weight and --fmllr-update-type.
fit_transforms() {
  # shellcheck disable=SC2154  # options of the script
  [ ! -s "$1/mixed" ] || run_jobs "JOB=1:$nj" "$4/fmllr_labels.JOB.log" \
    kaldi-ev adapt --method=fmllr --output=trans --max-skipped=1 "--spk2utt=ark:$2/JOB/spk2utt" \
    --silence-weight="$silence_weight" --fmllr-update-type="$fmllr_update_type" "${@:7}" \
    "ark,s,cs:kaldi-ev feats --max-skipped=1 $3 $2/JOB ark:- |" "$6" "ark:$1/pooled.JOB"
  kaldi-ev script --caller="$me" fit-transforms "$1" "$2" "$nj" "$5"
}

# move_results [options of `kaldi-ev script publish`] <step> <dir> <work> <names with JOB...>: moves finished files from
# <work> into <dir>. Files in the way that we did not write go into <dir>/.backup.
move_results() { kaldi-ev script publish --nj="$nj" "$@"; }

# run_with_eigenvoices <script of steps> "<groups of options>" <arguments...>: runs the recipe's own script as --replace
# would. Of the options of those groups, it gets only the ones that the user gave, so that its own defaults hold.
run_with_eigenvoices() {
  local script group name copy words=(--cmd "$cmd")
  script=$(kaldi_script "$1")
  need_files "$script"
  for group in $2; do
    for name in $(names_in "$group"); do
      ! is_in given "$name" || words+=("--${name//_/-}" "${!name}")
    done
  done
  words+=("${@:3}")
  copy=$(kaldi-ev script private-copy -- "$script" "${words[@]}") || return
  LC_ALL=$recipe_locale bash -c "$copy" "$me" "${words[@]}" 9<&-
}
