#!/usr/bin/env bash
# shellcheck disable=SC2154  # options are declared by name
# Decodes with speaker adaptation, in place of steps/decode_fmllr.sh and its kin. Kaldi's decoder
# searches; we stream it the adapted likelihoods, so no adapted model touches the disk.
set -euo pipefail
# shellcheck source=kaldi_ev/recipe/steps/common.sh
. "$(dirname "${BASH_SOURCE[0]}")/common.sh"

usage() {
  cat <<END
Decodes with speaker adaptation, in place of steps/decode_fmllr.sh.
Usage: $me [options] <graph-dir> <data> <ev-dir>/<decode-dir>
 e.g.: $me --nj 8 exp/tri3/graph data/test exp/tri3_ev/decode_test
END
}

# After `kaldi-ev install-steps --replace`, hooks.sh calls this from the Kaldi script `replaces`, with that script's
# values. If we fail, that script does the work instead, unless the user gave options that only we have.
replaces=${KALDI_EV_REPLACES:-} own_options=${KALDI_EV_OWN_OPTIONS:-}
unset KALDI_EV_REPLACES KALDI_EV_OWN_OPTIONS
give_way() {
  trap - EXIT
  [ -z "${work:-}" ] || rm -rf "$work"
  echo "$me: $*" >&2
  exit 75
}
if [ -n "$replaces" ]; then
  me=steps/$replaces work=
  [ -n "$own_options" ] || trap 'give_way "kaldi_ev cannot do this decode, so Kaldi'\''s own script runs"' EXIT
  trap 'trap - EXIT; exit 130' INT
else
  echo "$me $*"
fi
source_path
option cmd run.pl "How jobs run."
option nj 4 "Jobs."
option stage 0 "0 first pass, 1 to 4 adapted pass, 5 and later scoring."
option lattice_beam 6.0 "Of the lattices."
option si_dir '' "A finished first pass to use."
option alignment_model '' "The model of the first pass.  [default: final.alimdl, or else final.mdl]"
option adapt_model '' "The model to adapt, with its final.ev beside it.  [default: final.mdl]"
option final_model '' "A model trained further, as by MMI, to recognise with.  [default: final.mdl]"
option skip_scoring false "Do not run local/score.sh."
option scoring_opts '' "For local/score.sh."
option first_lattice_beam 6.0 "Of the first pass's lattices."
option quick_first_pass true "With auto, the first pass is adapted too, and keeps 0.3 of --first-max-active."
option reestimate '' "Adapt again from the adapted lattices, and rescore them.  [default: with auto, unless --fast]"
option fast false "Narrow every search: about the errors of Kaldi's fMLLR, in a fraction of its time."
option max_mem '' "Bytes for determinising a lattice."
option max_fmllr_jobs 25 "Most jobs that adapt again at one time."
ignored parallel_opts= cleanup=true distribute=true align_beam=10 retry_beam=40 \
  "scale_opts=--transition-scale=1.0 --acoustic-scale=0.1 --self-loop-scale=0.1"
options_of job search mode adapt
read_options 3 "$@"
graph=${args[0]} data=${args[1]} dir=${args[2]%/}
src=$(model_folder "$(dirname "$dir")")

plain_paths "$graph" "$data" "$dir" "$si_dir" "$alignment_model" "$adapt_model" "$final_model" "$max_mem"
need_files "$graph/HCLG.fst" "$graph/words.txt" "$graph/phones/silence.csl" "$data/feats.scp" "$src/final.mdl"
need_files ${alignment_model:+"$alignment_model"} ${adapt_model:+"$adapt_model"} ${final_model:+"$final_model"}
models=(--system="$src" --method="${method:=auto}" --graph="$graph" ${adapt_model:+"--adapt-model=$adapt_model"}
  ${alignment_model:+"--alignment-model=$alignment_model"} ${final_model:+"--final-model=$final_model"})
! $one_pass || warn_unused "--one-pass true has no first pass" si_dir alignment_model first_{beam,max_active,lattice_beam}
own_first_model=$alignment_model
[ -n "$alignment_model" ] || alignment_model=$(independent_model "$src")
[ -n "$final_model" ] || final_model=$src/final.mdl
decoder=(latgen-faster-mapped)
[ "$num_threads" -le 1 ] || decoder=(latgen-faster-mapped-parallel "--num-threads=$num_threads")
need_programs "${decoder[0]}" lattice-to-post
$skip_scoring || [ -x local/score.sh ] || die "local/score.sh is missing or not executable; or pass --skip-scoring true"
[ -z "$replaces" ] || models+=(--replacing=true)
$skip_scoring || models+=(--words="$graph/words.txt")
check_inputs decode "$data" "$dir" "${models[@]}"
if [ -z "$reestimate" ]; then
  reestimate=false
  [[ $method != auto* ]] || $fast || $one_pass || $incremental || reestimate=true
fi
if [ -z "$space_file" ] && [[ $method == auto* ]]; then
  no_space="there is no final.ev for $space_model" remedy="steps_ev/train_ev.sh makes one"
  [ -z "$replaces" ] || $per_utt || $one_pass || $incremental ||
    give_way "$no_space, so Kaldi's own script runs${own_options:+, without $own_options}. For eigenvoices, $remedy"
  warn "$no_space, so this is plain fMLLR; $remedy"
  method=fmllr
  $incremental || num_iters=${num_iters:-2} # the second has the Gaussian posteriors of the first one's transform
fi
[[ $reestimate =~ ^(true|false)$ ]] || die "--reestimate is true or false, not '$reestimate'"
! $reestimate || need_programs lattice-rescore-mapped
pass_on adapt
# Alone among Kaldi's scripts, decode_fmllr.sh renews a split that is older than any of the lists.
[ "$replaces" != decode_fmllr.sh ] || utils/split_data.sh "$data" "$nj" >/dev/null
if $skip_scoring; then claim decode "$data" "$dir" none; else claim decode "$data" "$dir" score; fi
if $per_utt; then
  for ((job = 1; job <= nj; job++)); do
    awk '{ print $1, $1 }' "$sdata/$job/utt2spk" >"$sdata/$job/utt2utt"
  done
  spk2utt=$sdata/JOB/utt2utt utt2spk=$sdata/JOB/utt2utt
else
  spk2utt=$sdata/JOB/spk2utt utt2spk=$sdata/JOB/utt2spk
fi

# narrow <prefix of a pass's options> <share of its beams> <share of its states>: a better model needs less search.
narrow() {
  read -r "$1beam" "$1lattice_beam" "$1max_active" < <(
    set -- "$1beam" "$1lattice_beam" "$1max_active" "$2" "$3"
    awk -v beam="${!1}" -v lattice="${!2}" -v states="${!3}" -v share="$4" -v fewer="$5" \
      'BEGIN { printf "%g %g %d\n", share * beam, share * share * lattice, (states * fewer > 200 ? states * fewer : states < 200 ? states : 200) }'
  )
}

silence=(--silence-phones="$(phone_list "$graph/phones/silence.csl")")
# A first-pass model of the user's own is used as it is, unless it is the one that the space was built for.
[ -z "$own_first_model" ] || cmp -s "$own_first_model" "$(independent_model "${space_file%/*}")" || quick_first_pass=false
# Posteriors of an incremental run must not depend on later utterances.
if $quick_first_pass && [[ $method == auto* ]] && ! $incremental; then
  first_pass="a model adapted in one pass" first_model=$space_model
  first_options=(--space="$space_file" --num-iters=2 --variance-blend="$variance_blend" "${silence[@]}"
    --silence-weight="$silence_weight")
  if $fast; then narrow first_ 0.7 0.2; else narrow first_ 1 0.3; fi
else
  first_pass="the unadapted model" first_model=$alignment_model first_options=(--method=si)
fi
! $fast || narrow "" 0.8 0.3

feats=$(features "$src")
decoder+=("--acoustic-scale=$acwt" --allow-partial=true "--word-symbol-table=$graph/words.txt" ${max_mem:+"--max-mem=$max_mem"})
runner=(--num-threads "$num_threads" "JOB=1:$nj")

# score <decode-dir> <die or warn: what to do if that fails>
score() {
  local against=$data
  [ ! -d "$work/score" ] || against=$(echo "$work"/score/*)
  # shellcheck disable=SC2086  # the scoring options are several words
  $skip_scoring || LC_ALL=$recipe_locale local/score.sh $scoring_opts --cmd "$cmd" "$against" "$graph" "$1" || {
    trap - EXIT # Kaldi's script would do no better
    $2 "scoring $1 failed"
  }
}

if ! $one_pass && [ -z "$si_dir" ]; then
  si_dir=$dir.si
  if [ "$stage" -le 0 ]; then
    echo "$me: decoding with $first_pass"
    mkdir -p "$si_dir/log"
    leniently "${decoder[@]}" --beam="$first_beam" --max-active="$first_max_active" --lattice-beam="$first_lattice_beam" \
      "$first_model" "$graph/HCLG.fst" ark:- ark:-
    run_jobs "$si_dir/log/decode.JOB.log" "${runner[@]}" -- \
      kaldi-ev adapt "${first_options[@]}" --one-pass=true --output=likes --num-threads="$num_threads" --max-skipped=1 \
      "--spk2utt=ark:$spk2utt" "$first_model" "$feats" ark:- \| "${lenient[@]}" \| gzip -c ">$work/lat.JOB.gz"
    check_done "$si_dir/log/decode.JOB.log" latgen-faster-mapped :
    publish decode "$si_dir" "$work" lat.JOB.gz
    diagnose analyze_lats.sh "$graph" "$si_dir"
    [ "$replaces" = decode_fmllr_extra.sh ] || score "$si_dir" die
  fi
fi

# posteriors_of <lattices with JOB>: prints their posteriors' rspecifier. A job may have no lattice at all.
posteriors_of() {
  echo "ark,s:gunzip -c $1 | { lattice-to-post --acoustic-scale=$acwt ark:- ark:- || [ \\\$? -eq 1 ]; } |"
}

last_stage=4
[ "$replaces" != decode_fmllr_extra.sh ] || last_stage=6
if ! $one_pass && [[ $stage -le $last_stage || -n $replaces ]]; then
  need_files "$si_dir/num_jobs" "$si_dir/lat.1.gz"
  [ "$(cat "$si_dir/num_jobs")" -eq "$nj" ] || die "--nj is $nj, and $si_dir was made by $(cat "$si_dir/num_jobs") jobs"
fi

if [ "$stage" -le $last_stage ]; then
  echo "$me: adapting and decoding"
  adapt=(kaldi-ev adapt --output=likes "--write-trans=ark:$work/trans.JOB" "${silence[@]}"
    --incremental="$incremental" --num-threads="$num_threads" --max-skipped=1 "--spk2utt=ark:$spk2utt"
    ${passed[@]+"${passed[@]}"})
  if [ -n "$space_file" ]; then adapt+=(--space="$space_file"); else adapt+=(--alignment-model="$alignment_model"); fi
  [ "$final_use" != carried ] || adapt+=(--final-model="$final_model")
  if $one_pass; then
    inputs=(--one-pass=true "$space_model" "$feats")
  else
    inputs=(--first-pass=true "$space_model" "$feats" "$(posteriors_of "$si_dir/lat.JOB.gz")")
  fi
  leniently "${decoder[@]}" --beam="$beam" --max-active="$max_active" --lattice-beam="$lattice_beam" \
    "$space_model" "$graph/HCLG.fst" ark:- ark:-
  run_jobs "$dir/log/decode.JOB.log" "${runner[@]}" -- \
    "${adapt[@]}" "${inputs[@]}" ark:- \| "${lenient[@]}" \| gzip -c ">$work/lat.JOB.gz"
  report_warnings "$dir/log/decode.JOB.log"
  check_done "$dir/log/decode.JOB.log" "kaldi-ev adapt" :
  check_done "$dir/log/decode.JOB.log" latgen-faster-mapped

  if $reestimate; then
    echo "$me: adapting again, from the new lattices"
    leniently lattice-rescore-mapped "$space_model" "ark:gunzip -c $work/lat.JOB.gz |" ark,o:- ark:-
    [ "$nj" -le "$max_fmllr_jobs" ] || runner=(--max-jobs-run "$max_fmllr_jobs" "${runner[@]}")
    run_jobs "$dir/log/reestimate.JOB.log" "${runner[@]}" -- \
      "${adapt[@]}" --for-rescoring=true "$space_model" "$feats" "$(posteriors_of "$work/lat.JOB.gz")" ark:- \| \
      "${lenient[@]}" \| gzip -c ">$work/new.JOB.gz" '&&' mv "$work/new.JOB.gz" "$work/lat.JOB.gz"
    check_done "$dir/log/reestimate.JOB.log" lattice-rescore-mapped :
  fi

  if [ "$final_use" = rescore ]; then
    echo "$me: rescoring with $final_model, which takes the transforms but not the adapted means"
    leniently gmm-rescore-lattice "$final_model" ark:- \
      "$feats transform-feats --utt2spk=ark:$utt2spk ark:$work/trans.JOB ark:- ark:- |" ark:-
    run_jobs "$dir/log/acoustic_rescore.JOB.log" "JOB=1:$nj" -- gunzip -c "$work/lat.JOB.gz" \| "${lenient[@]}" \| \
      gzip -c ">$work/new.JOB.gz" '&&' mv "$work/new.JOB.gz" "$work/lat.JOB.gz"
  fi
  publish decode "$dir" "$work" trans.JOB lat.JOB.gz
fi

trap - EXIT
[ "$stage" -gt $((last_stage + 1)) ] || diagnose analyze_lats.sh "$graph" "$dir"
# Of Kaldi's scripts, only decode_basis_fmllr.sh fails if this last scoring does.
if [[ -z $replaces || $replaces == decode_basis_fmllr.sh ]]; then score "$dir" die; else score "$dir" warn; fi
rm -rf "$work"
echo "$me: done"
