#!/usr/bin/env bash
# Written by kaldi-ev install-steps --replace. --undo removes it.
# It runs your own script with eigenvoices. That script is now .kaldi/@NAME@ in this folder: edit it there.
set +eu
export -n SHELLOPTS
kaldi_ev_theirs=$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")/.kaldi/@NAME@
[ -f "$kaldi_ev_theirs" ] || kaldi_ev_theirs=steps/.kaldi/@NAME@
[ ! -f path.sh ] || . ./path.sh >/dev/null 2>&1
command -v kaldi-ev >/dev/null && exec kaldi-ev replaced @FLAGS@-- "$0" "$kaldi_ev_theirs" "$@"
echo "WARNING ($0) Kaldi's own script runs, without eigenvoices: they need kaldi-ev on the PATH of path.sh" >&2
exec bash "$kaldi_ev_theirs" "$@"
