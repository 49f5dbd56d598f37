#!/usr/bin/env bash
# Finds where AN4's words begin and end, as exp/words.ctm, so that they can stand in for recordings of single words.
set -euo pipefail
[ ! -f data/test/text.oh ] || cp data/test/text.oh data/test/text # where OH is a digit, and O a letter
for set in train test; do
  steps/align_si.sh --nj 1 data/$set data/lang given/exp/tri1 exp/ali_$set
  steps/get_train_ctm.sh --use-segments false data/$set data/lang exp/ali_$set
done
cat exp/ali_{train,test}/ctm >exp/words.ctm
