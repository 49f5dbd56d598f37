#!/usr/bin/env bash
# Writes <decode-dir>/wer_<weight> for each LM weight, so that every system can be given its best.
set -euo pipefail
cmd=run.pl
min_lmwt=7
max_lmwt=30
. ./path.sh
. utils/parse_options.sh
[ $# -eq 3 ] || { echo "Usage: $0 [--min-lmwt N --max-lmwt N] <data> <graph-dir> <decode-dir>" >&2; exit 1; }

$cmd "W=$min_lmwt:$max_lmwt" "$3/log/score.W.log" \
  lattice-best-path --lm-scale=W "ark:gunzip -c $3/lat.*.gz |" ark,t:- \| \
  utils/int2sym.pl -f 2- "$2/words.txt" \| \
  compute-wer --text --mode=all "ark:$1/text" ark:- ">$3/wer_W"
