#!/usr/bin/env bash
# Writes lattices of the transcripts' pronunciations with speaker adaptation, for chain models, in place of
# steps/align_fmllr_lats.sh.
#
# Usage: steps_ev/align_ev_lats.sh [options] <data> <lang> <model-dir> <lat-dir>
#  e.g.: steps_ev/align_ev_lats.sh --nj 8 data/train data/lang exp/tri3 exp/tri3_lats
# Reads:  the data with its text, the lang directory, and the model. If that has no final.ev, one is built.
# Leaves: lat.JOB.gz, trans.JOB, fsts.JOB.gz, ali.JOB.gz if asked, and a copy of the model with final.ev in <lat-dir>.
set -euo pipefail
. "$(dirname "${BASH_SOURCE[0]}")/common.sh"

option stage 0 "Where to start. 0 compiles graphs, 1 aligns unadapted, 2 estimates transforms, 3 makes lattices, and 4 takes their best paths."
option scale_opts "--transition-scale=1.0 --self-loop-scale=0.1" "The scaling options for compile-train-graphs."
option acoustic_scale 0.1 "The acoustic scale of both passes."
option final_beam 20 "The beam and the lattice beam of the last pass, which has no second try."
option max_active 7000 "The most active states in the last pass."
option generate_ali_from_lats false "Also write the lattices' best paths as ali.JOB.gz."

last_pass=lattices
. "$here/aligning.sh"
