#!/usr/bin/env bash
# Aligns with speaker adaptation, in place of steps/align_fmllr.sh. The alignments are of final.mdl
# on features transformed by trans.JOB, which is how every later stage will pair them.
#
# Usage: steps_ev/align_ev.sh [options] <data> <lang> <model-dir> <ali-dir>
#  e.g.: steps_ev/align_ev.sh --nj 8 data/train data/lang exp/tri3 exp/tri3_ali
# Reads:  the data with its text, the lang directory, and the model with its final.ev, if it has one.
# Leaves: ali.JOB.gz, trans.JOB, fsts.JOB.gz if it compiled them, and a copy of the model with final.ev in <ali-dir>.
set -euo pipefail
. "$(dirname "${BASH_SOURCE[0]}")/common.sh"

option stage 0 "0 graphs, 1 first alignment, 2 transforms, 3 last pass."
option use_graphs false "Use the fsts.JOB.gz of the model's directory."
option scale_opts "--transition-scale=1.0 --acoustic-scale=0.1 --self-loop-scale=0.1" "For the aligner."
option careful false "Detect more of the alignments that went wrong."

last_pass=alignments
. "$here/aligning.sh"
