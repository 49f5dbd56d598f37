#!/usr/bin/env bash
# shellcheck disable=SC2034,SC2154  # options are declared by name, and shared with the files sourced
# Aligns with speaker adaptation, in place of steps/align_fmllr.sh. The alignments are of final.mdl
# on features transformed by trans.JOB, which is how every later stage will pair them.
set -euo pipefail
# shellcheck source=kaldi_ev/recipe/steps/common.sh
. "$(dirname "${BASH_SOURCE[0]}")/common.sh"
# shellcheck source=kaldi_ev/recipe/steps/aligning.sh
. "$here/aligning.sh"

usage() {
  cat <<END
Aligns with speaker adaptation, in place of steps/align_fmllr.sh.
Usage: $me [options] <data> <lang> <model-dir> <ali-dir>
 e.g.: $me --nj 8 data/train data/lang exp/tri3 exp/tri3_ali
END
}

aligning_options "$@"
option use_graphs false "Use the fsts.JOB.gz of the model's directory."
option scale_opts "--transition-scale=1.0 --acoustic-scale=0.1 --self-loop-scale=0.1" "For the aligner."
option careful false "Detect more of the alignments that went wrong."
read_options 4 "$@"
start_aligning "$use_graphs"
read -r -a aligner <<<"$scale_opts --beam=$beam --retry-beam=$retry_beam --careful=$careful"

if [ "$stage" -le 3 ]; then
  find_transforms "" "${aligner[@]}"
  echo "$me: aligning with the transforms"
  search align_pass2 "$src/final.mdl" ali.JOB.gz gmm-align-compiled "${aligner[@]}"
  report_warnings "$dir/log/align_pass2.JOB.log"
  check_done "$dir/log/align_pass2.JOB.log" gmm-align-compiled
  publish_alignments ali.JOB.gz
fi

diagnose analyze_alignments.sh "$lang" "$dir"
finish_aligning
