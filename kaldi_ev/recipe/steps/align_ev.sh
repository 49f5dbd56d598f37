#!/usr/bin/env bash
# Aligns with speaker adaptation, in place of steps/align_fmllr.sh. The alignments are of final.mdl
# on features transformed by trans.JOB, which is how every later stage will pair them.
#
# Reads:  the data with its text, the lang directory, and the model with its final.ev, if it has one.
# Leaves: ali.JOB.gz, trans.JOB, fsts.JOB.gz if it compiled them, and a copy of the model with final.ev in <ali-dir>.
set -euo pipefail
# shellcheck source=kaldi_ev/recipe/steps/common.sh
. "$(dirname "${BASH_SOURCE[0]}")/common.sh"

usage() {
  cat <<END
Aligns with speaker adaptation, in place of steps/align_fmllr.sh.
Usage: $me [options] <data> <lang> <model-dir> <ali-dir>
 e.g.: $me --nj 8 data/train data/lang exp/tri3 exp/tri3_ali
END
}

option stage 0 "0 graphs, 1 first alignment, 2 transforms, 3 last pass."
option use_graphs false "Use the fsts.JOB.gz of the model's directory."
option scale_opts "--transition-scale=1.0 --acoustic-scale=0.1 --self-loop-scale=0.1" "For the aligner."
option careful false "Detect more of the alignments that went wrong."

last_pass=alignments
# shellcheck source=kaldi_ev/recipe/steps/aligning.sh
. "$here/aligning.sh"
