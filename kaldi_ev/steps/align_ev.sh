#!/usr/bin/env bash
# shellcheck disable=SC2154  # options are declared by name
# Aligns with speaker adaptation, in place of steps/align_fmllr.sh. The alignments are of final.mdl
# on features transformed by trans.JOB, which is how every later stage will pair them.
set -euo pipefail
# shellcheck source=kaldi_ev/steps/common.sh
. "$(dirname "${BASH_SOURCE[0]}")/common.sh"

usage() {
  cat <<END
Usage: $0 [options] <data> <lang> <ev-dir> <ali-dir>
 e.g.: $0 --nj 8 data/train data/lang exp/tri3_ev exp/tri3_ev_ali
END
}

echo "$0 $*"
source_path
option cmd run.pl "How jobs run."
option nj 4 "Jobs."
option stage 0 "0 graphs, 1 first alignment, 2 transforms, 3 final alignment."
option use_graphs false "Use the fsts.JOB.gz of the model's directory."
option scale_opts "--transition-scale=1.0 --acoustic-scale=0.1 --self-loop-scale=0.1" "For the aligner."
option beam 10 "Of the aligner."
option retry_beam 40 "Its beam for an utterance that fails."
option careful false "Detect more of the alignments that went wrong."
option boost_silence 1.0 "A factor on the likelihood of optional silence."
options_of job adapt
option silence_weight 0.0 "What a frame of silence counts for."
read_options 4 "$@"
data=${args[0]} lang=${args[1]} src=${args[2]} dir=${args[3]%/}

plain_paths "$data" "$lang" "$src" "$dir"
need_files "$data/feats.scp" "$lang"/{phones.txt,phones/silence.csl,phones/optional_silence.csl}
need_model_dir "$src"
need_files "$src/tree"
need_programs compile-train-graphs gmm-align-compiled gmm-boost-silence transform-feats
if [ -f "$src/phones.txt" ]; then
  utils/lang/check_phones_compatible.sh "$lang/phones.txt" "$src/phones.txt" || die "$lang and $src have different phones"
fi
if $use_graphs && [ ! -f "$src/fsts.1.gz" ]; then
  warn "--use-graphs true is ignored: $src has no fsts.JOB.gz, so they are compiled"
  use_graphs=false
elif $use_graphs; then
  [ "$(cat "$src/num_jobs")" -eq "$nj" ] || die "--nj is $nj, and the graphs in $src are for $(cat "$src/num_jobs") jobs"
fi
kaldi-ev check --method="${method:-auto}" "$src"
pass_on adapt
model=(--model="$src" --phones="$lang/phones.txt")
if $use_graphs; then
  claim align "$data" "$dir" none "${model[@]}"
  graphs=$src
else
  need_files "$data/text" "$lang"/{L.fst,words.txt,oov.int}
  claim align "$data" "$dir" align "${model[@]}" --words="$lang/words.txt"
  graphs=$work
  [ "$stage" -le 0 ] || [ -f "$work/fsts.$nj.gz" ] || graphs=$dir
fi
feats=$(features "$src")
boost="gmm-boost-silence --boost=$boost_silence $(phone_list "$lang/phones/optional_silence.csl")"

# align <log> <model> <result> <command that writes the features...>
align() {
  local log=$1 mdl=$2 result=$3
  shift 3
  # shellcheck disable=SC2086  # the scaling options are several words
  leniently gmm-align-compiled $scale_opts --beam="$beam" --retry-beam="$retry_beam" --careful="$careful" \
    "$boost $mdl - |" "ark:gunzip -c $graphs/fsts.JOB.gz |" ark,s,cs:- ark:-
  run_jobs "$dir/log/$log.JOB.log" "JOB=1:$nj" -- "$@" \| "${lenient[@]}" \| \
    gzip -c ">$work/part.JOB" '&&' mv "$work/part.JOB" "$work/$result"
}
write_feats=(kaldi-ev feats --max-skipped=1 "$src" "$sdata/JOB" ark:-)

if [ "$stage" -le 0 ] && ! $use_graphs; then
  echo "$0: compiling training graphs"
  leniently compile-train-graphs --read-disambig-syms="$lang/phones/disambig.int" "$src/tree" "$src/final.mdl" \
    "$lang/L.fst" ark:- ark:-
  run_jobs "$dir/log/compile_graphs.JOB.log" "JOB=1:$nj" -- \
    utils/sym2int.pl --map-oov "$(phone_list "$lang/oov.int")" -f 2- "$lang/words.txt" "$sdata/JOB/text" \| \
    "${lenient[@]}" \| gzip -c ">$work/part.JOB" '&&' mv "$work/part.JOB" "$work/fsts.JOB.gz"
fi

# The first alignments do not outlive a finished run, so stage 2 may have to make them again.
if [ "$stage" -le 1 ] || { [ "$stage" -eq 2 ] && [ ! -f "$work/pre_ali.$nj.gz" ]; }; then
  echo "$0: aligning with the unadapted model"
  align align_pass1 "$(independent_model "$src")" pre_ali.JOB.gz "${write_feats[@]}"
fi

if [ "$stage" -le 2 ]; then
  echo "$0: estimating transforms"
  run_jobs "$dir/log/fmllr.JOB.log" --num-threads "$num_threads" "JOB=1:$nj" -- \
    kaldi-ev adapt --space="$src/final.ev" --output=trans --input=ali "--spk2utt=ark:$sdata/JOB/spk2utt" \
    --silence-phones="$(phone_list "$lang/phones/silence.csl")" \
    --max-skipped=1 --num-threads="$num_threads" ${passed[@]+"${passed[@]}"} \
    "$src/final.mdl" "$feats" "ark:$work/pre_ali.JOB.gz" "ark:$work/trans.JOB"
  report_warnings "$dir/log/fmllr.JOB.log"
fi

if [ "$stage" -le 3 ]; then
  echo "$0: aligning with the transforms"
  for ((job = 1; job <= nj; job++)); do
    [ -f "$work/trans.$job" ] || cp "$dir/trans.$job" "$work" || die "--stage $stage needs the transforms of $nj jobs"
  done
  leniently transform-feats "--utt2spk=ark:$sdata/JOB/utt2spk" "ark:$work/trans.JOB" ark:- ark:-
  align align_pass2 "$src/final.mdl" ali.JOB.gz "${write_feats[@]}" \| "${lenient[@]}"
  report_warnings "$dir/log/align_pass2.JOB.log"
  check_done "$dir/log/align_pass2.JOB.log" gmm-align-compiled
  results=(trans.JOB ali.JOB.gz)
  [ "$graphs" != "$work" ] || results+=(fsts.JOB.gz)
  kaldi-ev script publish --nj="$nj" "${model[@]}" align "$work" "$dir" "${results[@]}"
fi

leave_split "$data"
rm -rf "$work"
echo "$0: done"
