#!/usr/bin/env bash
# Runs steps/get_fmllr_basis.sh, and adds final.ev to a system that has none. Our decoding needs only final.ev.
#
# Usage: steps_ev/get_basis_ev.sh [options] <data> <lang> <model-dir>
#  e.g.: steps_ev/get_basis_ev.sh data/train data/lang exp/tri3
# Reads:  the data, the lang directory, and the model and alignments in <model-dir>.
# Leaves: final.ev and fmllr.basis in <model-dir>.
set -euo pipefail
. "$(dirname "${BASH_SOURCE[0]}")/common.sh"

option cmd run.pl "The job runner, such as run.pl or queue.pl."
option per_utt true "Learn Kaldi's basis from single utterances, and not from speakers." kaldi
option silence_weight 0.01 "How much a frame of silence counts in Kaldi's basis." kaldi
option stage 0 "It has no effect, as in Kaldi's script."
ignored_options "scale_opts=--transition-scale=1.0 --acoustic-scale=0.1 --self-loop-scale=0.1"
shared_options space job speakers
option max_skipped 0.2 "It has no effect here."

echo "$me $*"
read_options 3 "$@"
data=${args[0]} lang=${args[1]} dir=${args[2]%/}

need_plain_paths "$data" "$lang" "$dir"
need_files "$data/feats.scp" "$lang/phones/silence.csl" "$dir"/{final.mdl,ali.1.gz}
# Kaldi's script looks for the model's options and transforms in $srcdir, which it never sets.
srcdir=$dir run_with_eigenvoices get_fmllr_basis.sh "kaldi space job speakers" "$data" "$lang" "$dir"
echo "$me: done"
