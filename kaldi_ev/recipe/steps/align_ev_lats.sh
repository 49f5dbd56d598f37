#!/usr/bin/env bash
# Writes lattices of the transcripts' pronunciations with speaker adaptation, for chain models, in place of
# steps/align_fmllr_lats.sh.
#
# Usage: steps_ev/align_ev_lats.sh [options] <data> <lang> <model-dir> <lat-dir>
#  e.g.: steps_ev/align_ev_lats.sh --nj 8 data/train data/lang exp/tri3 exp/tri3_lats
# Reads:  the data with its text, the lang directory, and the model with its final.ev, if it has one.
# Leaves: lat.JOB.gz, trans.JOB, fsts.JOB.gz, ali.JOB.gz if asked, and a copy of the model with final.ev in <lat-dir>.
set -euo pipefail
. "$(dirname "${BASH_SOURCE[0]}")/common.sh"

option stage 0 "0 graphs, 1 first alignment, 2 transforms, 3 lattices, 4 their alignments."
option scale_opts "--transition-scale=1.0 --self-loop-scale=0.1" "For compiling the graphs."
option acoustic_scale 0.1 "Of both passes."
option final_beam 20 "Of the search for lattices, which has no second try, and of the lattices."
option max_active 7000 "Most active states in that search."
option generate_ali_from_lats false "Also write the lattices' best paths as ali.JOB.gz."

last_pass=lattices
. "$here/aligning.sh"
