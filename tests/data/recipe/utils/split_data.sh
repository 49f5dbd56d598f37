#!/usr/bin/env bash
# Usage: split_data.sh <data> <jobs>. Gives each job a stretch of the speakers, unless the split is up to date.
split=$1/split$2
[ ! "$split" -nt "$1/feats.scp" ] || exit 0
rm -rf "$split"
for job in $(seq "$2"); do
  mkdir -p "$split/$job"
  awk -v job="$job" -v jobs="$2" -v all="$(wc -l <"$1/spk2utt")" 'int((NR - 1) * jobs / all) + 1 == job' \
    "$1/spk2utt" | tr -d '\r' >"$split/$job/spk2utt"
  for list in utt2spk feats.scp cmvn.scp text; do
    [ ! -f "$1/$list" ] ||
      awk 'NR == FNR { for (n = 1; n <= NF; n++) mine[$n]; next } $1 in mine' "$split/$job/spk2utt" "$1/$list" >"$split/$job/$list"
  done
done
