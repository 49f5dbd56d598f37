#!/usr/bin/env bash
# shellcheck disable=SC2034,SC2154  # options are declared by name, and shared with the files sourced
# What steps/get_fmllr_basis.sh becomes after `kaldi-ev install-steps --replace`. The eigenspace is our basis,
# so this adds final.ev to a system that has none. Kaldi's fmllr.basis is made too, for steps that we do not replace.
set -euo pipefail
# shellcheck source=kaldi_ev/steps/common.sh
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
option per_utt true "For Kaldi's basis."
option silence_weight 0.01 "For Kaldi's basis."
option stage 0 "Has no effect, as in Kaldi's script."
ignored scale_opts
space_options
options_of job
read_options 3 "$@"
data=${args[0]} lang=${args[1]} dir=${args[2]%/} nj=''

plain_paths "$data" "$lang" "$dir"
need_files "$data/feats.scp" "$lang/phones/silence.csl" "$dir"/{final.mdl,ali.1.gz}
claim align "$data" "$dir" none --system="$dir"
if [ -z "$space_file" ]; then
  echo "$me: building $dir/final.ev"
  # shellcheck disable=SC2086  # several words
  build_space "$dir" ev $space_opts
  if [ -n "$space_file" ]; then mv -f "$space_file" "$dir"; else warn "there is no final.ev: it needs two speakers with speech"; fi
fi
rm -rf "$work"
kaldi_basis "$data" "$lang" "$dir" --cmd "$cmd" --per-utt "$per_utt" --silence-weight "$silence_weight"
echo "$me: done"
