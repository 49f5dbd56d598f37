#!/usr/bin/env bash
# shellcheck disable=SC2034,SC2154  # options are declared by name, and shared with the files sourced
# Writes lattices of the transcripts' pronunciations with speaker adaptation, for chain models, in place of
# steps/align_fmllr_lats.sh.
set -euo pipefail
# shellcheck source=kaldi_ev/recipe/steps/common.sh
. "$(dirname "${BASH_SOURCE[0]}")/common.sh"
# shellcheck source=kaldi_ev/recipe/steps/aligning.sh
. "$here/aligning.sh"

usage() {
  cat <<END
Writes lattices of the transcripts with speaker adaptation, in place of steps/align_fmllr_lats.sh.
Usage: $me [options] <data> <lang> <model-dir> <lat-dir>
 e.g.: $me --nj 8 data/train data/lang exp/tri3 exp/tri3_lats
END
}

aligning_options "$@"
option stage 0 "0 graphs, 1 first alignment, 2 transforms, 3 lattices, 4 their alignments."
option scale_opts "--transition-scale=1.0 --self-loop-scale=0.1" "For compiling the graphs."
option acoustic_scale 0.1 "Of both passes."
option final_beam 20 "Of the search for lattices, which has no second try, and of the lattices."
option max_active 7000 "Most active states in that search."
option generate_ali_from_lats false "Also write the lattices' best paths as ali.JOB.gz."
read_options 4 "$@"
need_programs gmm-latgen-faster
start_aligning false

if [ "$stage" -le 3 ]; then
  # Kaldi's lattice decoder cannot add transition probabilities, so the graphs hold them, and the aligner adds none.
  find_transforms "$scale_opts" --transition-scale=0.0 --self-loop-scale=0.0 --acoustic-scale="$acoustic_scale" \
    --beam="$beam" --retry-beam="$retry_beam"
  echo "$me: generating lattices with the transforms"
  # Determinising by words would keep one pronunciation of each. Pruning on the way costs a tenth of the time, and
  # the pruning at the end gives the same lattice.
  search generate_lattices "$src/final.mdl" lat.JOB.gz gmm-latgen-faster --acoustic-scale="$acoustic_scale" \
    --beam="$final_beam" --lattice-beam="$final_beam" --max-active="$max_active" --prune-interval=1000 \
    --allow-partial=false --word-determinize=false
  report_warnings "$dir/log/generate_lattices.JOB.log"
  check_done "$dir/log/generate_lattices.JOB.log" gmm-latgen-faster
  publish_alignments lat.JOB.gz
fi

if [ "$stage" -le 4 ] && $generate_ali_from_lats; then
  echo "$me: taking the lattices' best paths"
  leniently lattice-best-path --acoustic-scale="$acoustic_scale" ark:- ark:/dev/null ark:-
  run_jobs "$dir/log/generate_alignments.JOB.log" "JOB=1:$nj" -- \
    gunzip -c "$dir/lat.JOB.gz" \| "${lenient[@]}" \| gzip -c ">$work/ali.JOB.gz"
  publish align "$dir" "$work" ali.JOB.gz
fi

finish_aligning
