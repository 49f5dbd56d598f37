#!/usr/bin/env bash
# Usage: score.sh [options] <data> <graph> <decode-dir>. Writes wer_14 there.
set -eo pipefail
shift $(($# - 3))
gunzip -c "$3"/lat.*.gz | lattice-best-path --lm-scale=14 ark:- ark,t:- 2>/dev/null |
  awk 'NR == FNR { word[$2] = $1; next } { for (n = 2; n <= NF; n++) $n = word[$n]; print }' "$2/words.txt" - |
  compute-wer --text --mode=present "ark:$1/text" ark,p:- >"$3/wer_14" 2>/dev/null
