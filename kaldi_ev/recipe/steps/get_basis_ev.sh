#!/usr/bin/env bash
# shellcheck disable=SC2034,SC2154  # options are declared by name, and shared with the files sourced
# Runs steps/get_fmllr_basis.sh, and adds final.ev to a system that has none: the eigenspace is our basis.
set -euo pipefail
# shellcheck source=kaldi_ev/recipe/steps/common.sh
. "$(dirname "${BASH_SOURCE[0]}")/common.sh"

usage() {
  cat <<END
Adds final.ev and Kaldi's fmllr.basis to a trained system.
Usage: $me [options] <data> <lang> <model-dir>
 e.g.: $me data/train data/lang exp/tri3
END
}

echo "$me $*"
source_path
option cmd run.pl "How jobs run."
option per_utt true "For Kaldi's basis." kaldi
option silence_weight 0.01 "For Kaldi's basis." kaldi
option stage 0 "Has no effect, as in Kaldi's script."
ignored "scale_opts=--transition-scale=1.0 --acoustic-scale=0.1 --self-loop-scale=0.1"
options_of space job
read_options 3 "$@"
data=${args[0]} lang=${args[1]} dir=${args[2]%/}

plain_paths "$data" "$lang" "$dir"
need_files "$data/feats.scp" "$lang/phones/silence.csl" "$dir"/{final.mdl,ali.1.gz}
pass_on_given kaldi space job
# Kaldi's script looks for the model's options and transforms in $srcdir, which it never sets.
srcdir=$dir with_eigenvoices get_fmllr_basis.sh --cmd "$cmd" ${passed[@]+"${passed[@]}"} "$data" "$lang" "$dir"
echo "$me: done"
