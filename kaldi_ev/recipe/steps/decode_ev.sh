#!/usr/bin/env bash
# shellcheck disable=SC2086  # lists of flags are unquoted
# Decodes with speaker adaptation, in place of steps/decode_fmllr.sh or steps/decode_basis_fmllr.sh.
# Kaldi's own decoder does the search. It gets the adapted likelihoods through a pipe, so no adapted model is stored.
#
# Usage: steps_ev/decode_ev.sh [options] <graph-dir> <data> <ev-dir>/<decode-dir>
#  e.g.: steps_ev/decode_ev.sh --nj 8 exp/tri3/graph data/test exp/tri3_ev/decode_test
# Reads:  the graph, the data, and the models and final.ev in the folder above <decode-dir>.
# Leaves: lat.JOB.gz, trans.JOB and the scores in <decode-dir>, and the first pass in <decode-dir>.si.
set -euo pipefail
. "$(dirname "${BASH_SOURCE[0]}")/common.sh"

option cmd run.pl "The job runner, such as run.pl or queue.pl."
option nj 4 "The number of parallel jobs."
option stage 0 "Where to start. 0 is the first pass, 1 to 4 are all the main pass, and 5 or more is the scoring."
option lattice_beam 6.0 "The lattice beam of the main pass."
option si_dir '' "Use the finished first pass in this directory, and run none."
option alignment_model '' "The model for the first pass. If it is not the system's own, that pass is not adapted.  [default: final.alimdl, or else final.mdl]"
option adapt_model '' "The model to adapt, with its final.ev beside it.  [default: final.mdl]"
option final_model '' "The model to recognise with, if it was trained further, as by MMI.  [default: final.mdl]"
option skip_scoring false "Do not run local/score.sh."
option scoring_opts '' "Options for local/score.sh."
option first_lattice_beam 6.0 "The lattice beam of the first pass."
option quick_first_pass true "With auto, adapt the first pass too. With eigenvoices it then gets only 0.3 of --first-max-active."
option reestimate '' "Adapt again from the main pass's lattices, and rescore them.  [default: true for auto, but false with --fast, --one-pass or --incremental]"
option fast false "Narrow the search, and do not adapt again. That is much quicker, but can give up most of the gain over fMLLR."
option shortlist '' "On a large model, score each frame's unlikely pdfs only roughly.  [default: in the first pass, and with --fast in both]"
option max_mem '' "The most bytes to use in determinising a lattice."
option max_fmllr_jobs 25 "The most jobs that run at one time when adapting again."
ignored_options parallel_opts= cleanup=true distribute=true align_beam=10 retry_beam=40 \
  "scale_opts=--transition-scale=1.0 --acoustic-scale=0.1 --self-loop-scale=0.1"
shared_options job search mode adapt speakers

# give_way <reason>: ends with the status on which hooks.sh lets Kaldi's own script decode.
give_way() {
  trap - EXIT
  [[ $work != */.kaldi-ev-work ]] || rm -rf "$work"
  echo "$me: $*" >&2
  exit 75
}

# score <data> <graph> <decode-dir> <die or warn: what to do if that fails>: runs local/score.sh, unless --skip-scoring.
score() {
  $skip_scoring || LC_ALL=$recipe_locale local/score.sh $scoring_opts --cmd "$cmd" "$1" "$2" "$3" || {
    trap - EXIT # Kaldi's script would do no better
    $4 "scoring $3 failed"
  }
}

# posteriors_of <lattices with JOB>: prints their posteriors' rspecifier. A job may have no lattice at all.
# The lattices of speakers who were found are in the order of the speakers, which is not that of the keys.
posteriors_of() {
  local kind=ark,s
  ! $find_speakers || kind=ark
  echo "$kind:gunzip -c $1 | { lattice-to-post --acoustic-scale=$acwt ark:- ark:- || [ \\\$? -eq 1 ]; } |"
}

# deal_lattices <folder> <its jobs> <split> <its jobs> <new folder>: writes the lattices of <folder>/lat.JOB.gz as
# <new folder>/lat.JOB.gz, with each job's utterances of <split>, sorted.
deal_lattices() {
  local pile=$work/lattices
  rm -rf "$pile"
  mkdir -p "$pile" "$5"
  run_jobs "JOB=1:$2" "$dir/log/index_lattices.JOB.log" gunzip -c "$1/lat.JOB.gz" \| \
    --allow-empty lattice-copy ark:- "ark,scp:$pile/JOB.ark,$pile/JOB.scp" \| cat
  run_jobs "JOB=1:$4" "$dir/log/deal_lattices.JOB.log" cat "$pile/*.scp" \| utils/filter_scp.pl "$3/JOB/utt2spk" \| \
    env LC_ALL=C sort \| --allow-empty lattice-copy scp:- ark:- \| gzip -c ">$5/lat.JOB.gz"
}

# After `kaldi-ev install-steps --replace`, hooks.sh calls this from the Kaldi script `replaces`, with that script's
# values. If we fail, that script does the work instead, unless the user gave options that only we have.
replaces=${KALDI_EV_REPLACES:-} own_options=${KALDI_EV_OWN_OPTIONS:-} work=
unset KALDI_EV_REPLACES KALDI_EV_OWN_OPTIONS
if [ -n "$replaces" ]; then
  me=steps/$replaces
  [ -n "$own_options" ] || trap 'give_way "kaldi_ev cannot do this decode, so Kaldi'\''s own script runs"' EXIT
  trap 'trap - EXIT; exit 130' INT
else
  echo "$me $*"
fi
read_options 3 "$@"
graph=${args[0]} data=${args[1]} dir=${args[2]%/}
src=$(dirname "$dir")

# Check the inputs, and learn the plan: see DecodingPlan in recipe/step_plans.py.
need_plain_paths "$graph" "$data" "$dir" "$si_dir" "$alignment_model" "$adapt_model" "$final_model" "$max_mem"
need_files "$graph/HCLG.fst" "$graph/words.txt" "$graph/phones/silence.csl" "$data/feats.scp"
[ -d "$src" ] || need_files "$src/final.mdl"
need_files $alignment_model $adapt_model $final_model
[[ ${shortlist:-true} =~ ^(true|false)$ ]] || die "--shortlist is true or false, not '$shortlist'"
! $one_pass || warn_unused "--one-pass true has no first pass" si_dir alignment_model first_{beam,max_active,lattice_beam}
finding_flag=--find-speakers=$find_speakers most_jobs=$nj
if $per_utt; then
  warn_unused "--per-utt true adapts to no speaker" find_speakers
  finding_flag=
fi
decoder=(latgen-faster-mapped)
[ "$num_threads" -le 1 ] || decoder=(latgen-faster-mapped-parallel "--num-threads=$num_threads")
need_programs "${decoder[0]}" lattice-to-post
$skip_scoring || [ -x local/score.sh ] || die "local/score.sh is missing or not executable; or pass --skip-scoring true"
if $skip_scoring; then text_use=none words_txt=; else text_use=score words_txt=$graph/words.txt; fi
plan=$(check_inputs decode "$data" "$dir" --plan --system="$src" --graph="$graph" --method="${method:=auto}" \
  ${replaces:+--replacing=true} ${words_txt:+--words=$words_txt} ${adapt_model:+--adapt-model=$adapt_model} \
  ${alignment_model:+--alignment-model=$alignment_model} ${final_model:+--final-model=$final_model} \
  --fast="$fast" --one-pass="$one_pass" --incremental="$incremental" --quick-first-pass="$quick_first_pass" \
  --reestimate="$reestimate" --fmllr-update-type="$fmllr_update_type" \
  --search "$beam" "$max_active" "$lattice_beam" --first-search "$first_beam" "$first_max_active" "$first_lattice_beam" \
  $finding_flag)
IFS='|' read -r nj space adapt_model final_use uses_space src method reestimate adapts_first_pass \
  first_search_flags search_flags find_speakers _ <<<"$plan"
alignment_model=${alignment_model:-$(si_model_of "$src")} final_model=${final_model:-$src/final.mdl}
if [ -n "$replaces" ] && ! $per_utt && ! $one_pass && ! $incremental; then # Kaldi's scripts lack these modes
  kaldis="so Kaldi's own script runs${own_options:+, without $own_options}"
  [ -n "$space" ] || ! $uses_space ||
    give_way "there is no final.ev for $adapt_model, $kaldis. For eigenvoices, steps_ev/train_ev.sh makes one"
  [ "$fmllr_update_type" != none ] || [ -n "$own_options" ] || give_way "--fmllr-update-type is none, $kaldis"
fi
[ -n "$space" ] || ! $uses_space ||
  echo "$me: there is no final.ev for $adapt_model, so this adapts without eigenvoices; steps_ev/train_ev.sh makes one" >&2
! $reestimate || need_programs lattice-rescore-mapped
adapt_flags=$(flags_of adapt)

# Give each job its part of the data.
# Alone among Kaldi's scripts, decode_fmllr.sh renews a split that is older than any of the lists.
[ "$replaces" != decode_fmllr.sh ] || utils/split_data.sh "$data" "$nj" >/dev/null
lock_directory "$dir"
work=$dir/.kaldi-ev-work
prepare_work decode "$data" "$work" $text_use
sdata=$work/data/split$nj scoring_data=$data
[ ! -d "$work/score" ] || scoring_data=$(echo "$work"/score/*) # a twin of the data, with a clean `text`
last_stage=4 # of decoding, as the Kaldi script counts them
[ "$replaces" != decode_fmllr_extra.sh ] || last_stage=6

# A job needs whole speakers. So those that are found get a split of their own, and the results are dealt out again.
speech=$sdata jobs=$nj out=$work
if $find_speakers && [ "$stage" -le $last_stage ]; then
  echo "$me: finding the speakers"
  need_programs lattice-copy
  jobs=$(find_speakers_in "$sdata" "$src" "$dir/log" "$work/found" "$most_jobs" --space="$space" --model="$adapt_model")
  speech=$work/found/split out=$work/found
fi
spk2utt=$speech/JOB/spk2utt utt2spk=$sdata/JOB/utt2spk
if $per_utt || $find_speakers; then
  for ((job = 1; job <= nj; job++)); do
    awk '{ print $1, $1 }' "$sdata/$job/utt2spk" >"$sdata/$job/utt2utt"
  done
  utt2spk=$sdata/JOB/utt2utt
  ! $per_utt || spk2utt=$utt2spk
fi

# What the passes share. No job applies --max-skipped, which is a share of the whole run.
feats="ark,s,cs:kaldi-ev feats --max-skipped=1 $src $speech/JOB ark:- |"
silence_flag=--silence-phones=$(id_list "$graph/phones/silence.csl")
if [ -n "$space" ]; then models_flag=--space=$space; else models_flag=--alignment-model=$alignment_model; fi
write_likes=(kaldi-ev adapt --output=likes --num-threads="$num_threads" --max-skipped=1 "--spk2utt=ark:$spk2utt")
decoder+=("--acoustic-scale=$acwt" --allow-partial=true "--word-symbol-table=$graph/words.txt" ${max_mem:+"--max-mem=$max_mem"})
runner=(--num-threads "$num_threads" "JOB=1:$jobs")

# Stage 0: the first pass.
if [ "$stage" -le 0 ] && ! $one_pass && [ -z "$si_dir" ]; then
  if $adapts_first_pass; then
    echo "$me: first pass, with an adapted model"
    first_model=$adapt_model
    first_flags=("$models_flag" --num-iters=2 --variance-blend="$variance_blend" "$silence_flag"
      --silence-weight="$silence_weight")
    ! $fast || first_flags+=(--frame-step=4) # neighbouring frames say the same of the speaker
  else
    echo "$me: first pass, with the unadapted model"
    first_model=$alignment_model first_flags=(--method=si)
  fi
  mkdir -p "$dir.si/log"
  run_jobs "${runner[@]}" "$dir.si/log/decode.JOB.log" \
    "${write_likes[@]}" "${first_flags[@]}" --shortlist="${shortlist:-true}" --one-pass=true "$first_model" "$feats" ark:- \| \
    --allow-empty "${decoder[@]}" $first_search_flags "$first_model" "$graph/HCLG.fst" ark:- ark:- \| \
    gzip -c ">$out/lat.JOB.gz"
  check_logs "$dir.si/log/decode.JOB.log" "$work/data" latgen-faster-mapped --quiet=true --nj="$jobs"
  ! $find_speakers || deal_lattices "$out" "$jobs" "$sdata" "$nj" "$work"
  move_results decode "$dir.si" "$work" lat.JOB.gz
  diagnose analyze_lats.sh "$graph" "$dir.si"
  [ "$replaces" = decode_fmllr_extra.sh ] || score "$scoring_data" "$graph" "$dir.si" die
fi

si_dir=${si_dir:-$dir.si}
if ! $one_pass && [[ $stage -le $last_stage || -n $replaces ]]; then
  need_files "$si_dir/num_jobs" "$si_dir/lat.1.gz"
  [ "$(cat "$si_dir/num_jobs")" -eq "$nj" ] || die "--nj is $nj, and $si_dir was made by $(cat "$si_dir/num_jobs") jobs"
fi

# Stages 1 to 4 are one: the adapted pass, and the rescoring of its lattices.
if [ "$stage" -le $last_stage ]; then
  echo "$me: adapting and decoding"
  # shellcheck disable=SC2206  # a list of flags
  adapt=("${write_likes[@]}" "--write-trans=ark:$out/trans.JOB" "$silence_flag" --incremental="$incremental" $adapt_flags)
  adapt+=(--shortlist="${shortlist:-$fast}") # rough scores can prune the right path, which only a first pass may lose
  adapt+=("$models_flag")
  [ "$final_use" != carried ] || adapt+=(--final-model="$final_model")
  if $one_pass; then
    inputs=(--one-pass=true "$adapt_model" "$feats")
  else
    if $find_speakers; then
      deal_lattices "$si_dir" "$nj" "$speech" "$jobs" "$out/first"
      si_dir=$out/first
    fi
    inputs=(--first-pass=true "$adapt_model" "$feats" "$(posteriors_of "$si_dir/lat.JOB.gz")")
  fi
  run_jobs "${runner[@]}" "$dir/log/decode.JOB.log" \
    "${adapt[@]}" "${inputs[@]}" ark:- \| \
    --allow-empty "${decoder[@]}" $search_flags "$adapt_model" "$graph/HCLG.fst" ark:- ark:- \| \
    gzip -c ">$out/lat.JOB.gz"
  check_logs "$dir/log/decode.JOB.log" "$work/data" "kaldi-ev adapt" latgen-faster-mapped --nj="$jobs"

  if $reestimate; then
    echo "$me: adapting again, from the new lattices"
    [ "$jobs" -le "$max_fmllr_jobs" ] || runner=(--max-jobs-run "$max_fmllr_jobs" "${runner[@]}")
    run_jobs "${runner[@]}" "$dir/log/reestimate.JOB.log" \
      "${adapt[@]}" --for-rescoring=true "$adapt_model" "$feats" "$(posteriors_of "$out/lat.JOB.gz")" ark:- \| \
      --allow-empty lattice-rescore-mapped "$adapt_model" "ark:gunzip -c $out/lat.JOB.gz |" ark,o:- ark:- \| \
      gzip -c ">$out/new.JOB.gz" '&&' mv "$out/new.JOB.gz" "$out/lat.JOB.gz"
    check_logs "$dir/log/reestimate.JOB.log" "$work/data" lattice-rescore-mapped --quiet=true --nj="$jobs"
  fi

  if $find_speakers; then
    deal_lattices "$out" "$jobs" "$sdata" "$nj" "$work"
    fit_transforms "$out" "$sdata" "$src" "$dir/log" "$work/trans.JOB" "$(posteriors_of "$work/lat.JOB.gz")" \
      --first-pass=true --space="$space" "$silence_flag" "$adapt_model"
    feats=${feats/"$speech"/$sdata}
  fi

  if [ "$final_use" = rescore ]; then
    echo "$me: rescoring with $final_model, which takes the transforms but not the adapted means"
    run_jobs "JOB=1:$nj" "$dir/log/acoustic_rescore.JOB.log" gunzip -c "$work/lat.JOB.gz" \| \
      --allow-empty gmm-rescore-lattice "$final_model" ark:- \
      "$feats transform-feats --utt2spk=ark:$utt2spk ark:$work/trans.JOB ark:- ark:- |" ark:- \| \
      gzip -c ">$work/new.JOB.gz" '&&' mv "$work/new.JOB.gz" "$work/lat.JOB.gz"
  fi
  move_results decode "$dir" "$work" trans.JOB lat.JOB.gz
fi

# Stage 5: reports and scores. Of Kaldi's scripts, only decode_basis_fmllr.sh fails if this last scoring does.
trap - EXIT
[ "$stage" -gt $((last_stage + 1)) ] || diagnose analyze_lats.sh "$graph" "$dir"
if [[ -z $replaces || $replaces == decode_basis_fmllr.sh ]]; then on_failure=die; else on_failure=warn; fi
score "$scoring_data" "$graph" "$dir" $on_failure
rm -rf "$work"
echo "$me: done"
