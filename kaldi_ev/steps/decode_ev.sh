#!/usr/bin/env bash
# shellcheck disable=SC2154  # options are declared by name
# Decodes with speaker adaptation, in place of steps/decode_fmllr.sh. Kaldi's decoder searches; we
# stream it the adapted likelihoods, so no adapted model touches the disk.
set -euo pipefail
# shellcheck source=kaldi_ev/steps/common.sh
. "$(dirname "${BASH_SOURCE[0]}")/common.sh"

usage() {
  cat <<END
Usage: $0 [options] <graph-dir> <data> <ev-dir>/<decode-dir>
 e.g.: $0 --nj 8 exp/tri3/graph data/test exp/tri3_ev/decode_test
END
}

echo "$0 $*"
source_path
option cmd run.pl "How jobs run."
option nj 4 "Jobs."
option stage 0 "0 first pass, 1 to 4 adapted pass, 5 and later scoring."
option lattice_beam 6.0 "Of the lattices."
option si_dir '' "A finished first pass to use."
option alignment_model '' "The model of the first pass.  [default: final.alimdl, or else final.mdl]"
option adapt_model '' "Ignored: the eigenspace belongs to final.mdl."
option final_model '' "A model to rescore the lattices with."
option skip_scoring false "Do not run local/score.sh."
option scoring_opts '' "For local/score.sh."
option parallel_opts '' "Ignored."
option max_fmllr_jobs '' "Ignored: adapting is part of decoding."
options_of job search mode adapt
read_options 3 "$@"
graph=${args[0]} data=${args[1]} dir=${args[2]%/}
src=$(dirname "$dir")

[ -z "$parallel_opts" ] || warn "--parallel-opts has no meaning here, and is ignored"
[ -z "$max_fmllr_jobs" ] || warn "--max-fmllr-jobs has no meaning here, and is ignored: adapting is part of decoding"
if [ -n "$adapt_model" ] && ! cmp -s "$adapt_model" "$src/final.mdl"; then
  warn "--adapt-model is ignored: the eigenspace belongs to $src/final.mdl"
fi
plain_paths "$graph" "$data" "$dir" "$si_dir" "$alignment_model" "$final_model"
need_files "$graph/HCLG.fst" "$graph/words.txt" "$graph/phones/silence.csl" "$data/feats.scp"
need_model_dir "$src"
[ -n "$alignment_model" ] || alignment_model=$(independent_model "$src")
need_files "$alignment_model" ${final_model:+"$final_model"}
if [ -n "$final_model" ] && cmp -s "$final_model" "$src/final.mdl"; then final_model=; fi
decoder=(latgen-faster-mapped)
[ "$num_threads" -le 1 ] || decoder=(latgen-faster-mapped-parallel "--num-threads=$num_threads")
need_programs "${decoder[0]}" lattice-to-post
$skip_scoring || [ -x local/score.sh ] || die "local/score.sh is missing or not executable; or pass --skip-scoring true"
kaldi-ev check --method="${method:-auto}" --graph="$graph" "$src"
pass_on adapt
if $skip_scoring; then
  claim decode "$data" "$dir" none
else
  claim decode "$data" "$dir" score --words="$graph/words.txt"
fi
leave_split "$data"
if $per_utt; then
  for ((job = 1; job <= nj; job++)); do
    awk '{ print $1, $1 }' "$sdata/$job/utt2spk" >"$sdata/$job/utt2utt"
  done
  spk2utt=$sdata/JOB/utt2utt utt2spk=$sdata/JOB/utt2utt
else
  spk2utt=$sdata/JOB/spk2utt utt2spk=$sdata/JOB/utt2spk
fi

feats=$(features "$src")
decoder+=("--acoustic-scale=$acwt" --allow-partial=true "--word-symbol-table=$graph/words.txt")
runner=(--num-threads "$num_threads" "JOB=1:$nj")

# Kaldi's script goes on if its last scoring fails, and so does ours where it made no first pass to score.
on_failure=${si_dir:+warn}
score() {
  local against=$data
  [ ! -d "$work/score" ] || against=$(echo "$work"/score/*)
  # shellcheck disable=SC2086  # the scoring options are several words
  $skip_scoring || local/score.sh $scoring_opts --cmd "$cmd" "$against" "$graph" "$1" || ${on_failure:-die} "scoring $1 failed"
}

if ! $one_pass && [ -z "$si_dir" ]; then
  si_dir=$dir.si
  if [ "$stage" -le 0 ]; then
    echo "$0: decoding with the unadapted model"
    mkdir -p "$si_dir/log"
    leniently "${decoder[@]}" --beam="$first_beam" --max-active="$first_max_active" --lattice-beam=6.0 \
      "$alignment_model" "$graph/HCLG.fst" ark:- ark:-
    run_jobs "$si_dir/log/decode.JOB.log" "${runner[@]}" -- \
      kaldi-ev adapt --method=si --one-pass=true --output=likes --max-skipped=1 "--spk2utt=ark:$spk2utt" \
      "$alignment_model" "$feats" ark:- \| "${lenient[@]}" \| gzip -c ">$work/lat.JOB.gz"
    check_done "$si_dir/log/decode.JOB.log" latgen-faster-mapped :
    kaldi-ev script publish --nj="$nj" decode "$work" "$si_dir" lat.JOB.gz
    score "$si_dir"
  fi
fi

if [ "$stage" -le 4 ]; then
  echo "$0: adapting and decoding"
  adapt=(kaldi-ev adapt --space="$src/final.ev" --output=likes "--write-trans=ark:$work/trans.JOB"
    --silence-phones="$(phone_list "$graph/phones/silence.csl")"
    --incremental="$incremental" --num-threads="$num_threads" --max-skipped=1 "--spk2utt=ark:$spk2utt"
    ${passed[@]+"${passed[@]}"})
  if $one_pass; then
    adapt+=(--one-pass=true "$src/final.mdl" "$feats" ark:-)
  else
    need_files "$si_dir/num_jobs" "$si_dir/lat.1.gz"
    [ "$(cat "$si_dir/num_jobs")" -eq "$nj" ] || die "--nj is $nj, and $si_dir was made by $(cat "$si_dir/num_jobs") jobs"
    adapt+=(--first-pass=true "$src/final.mdl" "$feats"
      "ark:gunzip -c $si_dir/lat.JOB.gz | { lattice-to-post --acoustic-scale=$acwt ark:- ark:- || [ \\\$? -eq 1 ]; } |" ark:-)
  fi
  leniently "${decoder[@]}" --beam="$beam" --max-active="$max_active" --lattice-beam="$lattice_beam" \
    "$src/final.mdl" "$graph/HCLG.fst" ark:- ark:-
  run_jobs "$dir/log/decode.JOB.log" "${runner[@]}" -- "${adapt[@]}" \| "${lenient[@]}" \| gzip -c ">$work/lat.JOB.gz"
  report_warnings "$dir/log/decode.JOB.log"
  check_done "$dir/log/decode.JOB.log" "kaldi-ev adapt" :
  check_done "$dir/log/decode.JOB.log" latgen-faster-mapped

  if [ -n "$final_model" ]; then
    echo "$0: rescoring with $final_model, which takes the transforms but not the adapted means"
    leniently gmm-rescore-lattice "$final_model" ark:- \
      "$feats transform-feats --utt2spk=ark:$utt2spk ark:$work/trans.JOB ark:- ark:- |" ark:-
    run_jobs "$dir/log/acoustic_rescore.JOB.log" "JOB=1:$nj" -- gunzip -c "$work/lat.JOB.gz" \| "${lenient[@]}" \| \
      gzip -c ">$work/new.JOB.gz" '&&' mv "$work/new.JOB.gz" "$work/lat.JOB.gz"
  fi
  kaldi-ev script publish --nj="$nj" decode "$work" "$dir" trans.JOB lat.JOB.gz
fi

score "$dir"
rm -rf "$work"
echo "$0: done"
