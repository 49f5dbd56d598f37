#!/usr/bin/env bash
# Aligns with speaker adaptation, in place of steps/align_fmllr.sh.
# The last pass uses final.mdl as it is, on features transformed by trans.JOB, because later stages do the same.
#
# Usage: steps_ev/align_ev.sh [options] <data> <lang> <model-dir> <ali-dir>
#  e.g.: steps_ev/align_ev.sh --nj 8 data/train data/lang exp/tri3 exp/tri3_ali
# Reads:  the data with its text, the lang directory, and the model. If that has no final.ev, one is built.
# Leaves: ali.JOB.gz, trans.JOB, fsts.JOB.gz if it compiled them, and a copy of the model with final.ev in <ali-dir>.
set -euo pipefail
. "$(dirname "${BASH_SOURCE[0]}")/common.sh"

option stage 0 "Where to start. 0 compiles graphs, 1 aligns unadapted, 2 estimates transforms, and 3 aligns with them."
option use_graphs false "Use the graphs fsts.JOB.gz in <model-dir>, and compile none."
option scale_opts "--transition-scale=1.0 --acoustic-scale=0.1 --self-loop-scale=0.1" "The scaling options for gmm-align-compiled."
option careful false "Detect more of the alignments that went wrong."

last_pass=alignments
. "$here/aligning.sh"
