#!/usr/bin/env bash
# Written by kaldi-ev install-steps. --help describes this step, which is a function in kaldi_ev/steps.
set +eu
export -n SHELLOPTS
[ ! -f path.sh ] || . ./path.sh
command -v kaldi-ev >/dev/null || { echo "ERROR ($0) kaldi-ev is not on the PATH; check path.sh" >&2; exit 1; }
PATH=$PATH:$PWD/utils exec kaldi-ev step @NAME@ "$@"
