# shellcheck shell=bash
# shellcheck disable=SC2034,SC2154  # options are declared by name, and the scripts use what is set here
# Building an eigenspace within another step, and estimating transforms with it. Sourced by common.sh.

space_options() {
  option max_speakers 1000 "A space that this step builds is from at most so many speakers, evenly spread."
  option space_opts '' "Options of 'kaldi-ev train' for that space."
}

# link_model <from> <to>: links the files that make a model directory.
link_model() {
  local name from
  from=$(cd "$1" && pwd)
  mkdir -p "$2"
  for name in final.{mdl,alimdl,mat,occs} {full,lda}.mat meta.json tree phones.txt {cmvn,delta,splice}_opts; do
    [ ! -f "$from/$name" ] || ln -sf "$from/$name" "$2/$name"
  done
}

# Writes $work/some/JOB: the jobs' data, with at most --max-speakers speakers in all.
choose_speakers() {
  local job
  [ "$max_speakers" -ge 2 ] || die "--max-speakers is at least 2"
  rm -rf "$work/some"
  mkdir -p "$work/some"
  awk -v most="$max_speakers" -v all="$(wc -l <"$work/data/spk2utt")" \
    'int(NR * most / all) > int((NR - 1) * most / all) { print $1 }' "$work/data/spk2utt" >"$work/some/speakers"
  for ((job = 1; job <= nj; job++)); do
    mkdir "$work/some/$job"
    utils/filter_scp.pl -f 2 "$work/some/speakers" "$sdata/$job/utt2spk" >"$work/some/$job/utt2spk"
    utils/filter_scp.pl "$work/some/$job/utt2spk" "$sdata/$job/feats.scp" >"$work/some/$job/feats.scp"
    [ ! -f "$sdata/$job/cmvn.scp" ] || cp "$sdata/$job/cmvn.scp" "$work/some/$job"
  done
}

# per_speaker_options [options of the fit]: sets `per_speaker` to those that acc-train needs too.
per_speaker_options() {
  per_speaker=()
  while [ $# -gt 0 ]; do
    case ${1%%=*} in
      --regression-classes | --reference-iters | --reference | --space | --tau | --tree-depth)
        per_speaker+=("$1")
        [[ $1 == *=* ]] || per_speaker+=("${2:-}")
        ;;
    esac
    shift
  done
}

# build_space <ali-dir> <name of the logs> [options of the fit]: sets `space_file` to a space for the model and
# alignments there, or to nothing if there are not two speakers to make one from.
build_space() {
  local from=$1 log=$dir/log/$2 job speakers=0 found stats=()
  shift 2
  per_speaker_options "$@"
  choose_speakers
  rm -rf "$work/space"
  run_jobs "${log}_acc.JOB.log" "JOB=1:$nj" -- \[ \! -s "$work/some/JOB/utt2spk" \] '||' \
    kaldi-ev acc-train --job=JOB --max-skipped=1 ${per_speaker[@]+"${per_speaker[@]}"} \
    "$work/some/JOB" "$lang" "$from" "ark:$work/some/stats.JOB"
  for ((job = 1; job <= nj; job++)); do
    found=$(sed -n -E 's/^LOG .*; ([0-9]+) speakers with speech$/\1/p' "${log}_acc.$job.log")
    speakers=$((speakers + ${found:-0}))
    [ -z "$found" ] || stats+=("ark:$work/some/stats.$job")
  done
  space_file=
  if [ "$speakers" -ge 2 ]; then
    run_jobs "${log}_fit.log" --num-threads "$num_threads" -- \
      kaldi-ev est-space --num-threads="$num_threads" "$@" "$lang" "$from" "$work/space" "${stats[@]}"
    space_file=$work/space/final.ev
  fi
  rm -rf "$work/some"
}

# Kaldi's steps estimate twice, the second time with the posteriors of the first transform.
use_plain_fmllr() {
  method=fmllr num_iters=${num_iters:-2}
}

# estimate_transforms <log> <model-dir> <alignments with JOB> <transforms with JOB>: with `space_file` as the prior.
estimate_transforms() {
  local method=${method:-auto} num_iters=$num_iters prior_from=--space=$space_file
  if [ -z "$space_file" ]; then
    prior_from=--alignment-model=$(independent_model "$2")
    if $uses_space; then
      warn "an eigenspace needs two speakers with speech, so these transforms are plain fMLLR"
      use_plain_fmllr
    fi
  fi
  pass_on adapt
  run_jobs "$1" --num-threads "$num_threads" "JOB=1:$nj" -- \
    kaldi-ev adapt "$prior_from" --output=trans --input=ali --first-pass=false "--spk2utt=ark:$sdata/JOB/spk2utt" --max-skipped=1 \
    --silence-phones="$(phone_list "$lang/phones/silence.csl")" --num-threads="$num_threads" "${passed[@]}" \
    "$2/final.mdl" "$(features "$2")" "ark:$3" "ark:$4"
}

# kaldi_basis <data> <lang> <dir> [options]: Kaldi's script looks for the model's options and transforms in $srcdir,
# which it never sets.
kaldi_basis() {
  srcdir=$3 "$(kaldi_script get_fmllr_basis.sh)" "${@:4}" "$1" "$2" "$3" || die "Kaldi's get_fmllr_basis.sh failed"
}
