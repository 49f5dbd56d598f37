#!/usr/bin/env bash
# Makes data/train, data/dev and data/lang from speechocean762.
# dev is the 1st, 4th, 7th, ... of the sorted test speakers. Nothing of the others is used.
set -euo pipefail
corpus=$(cd "$1" && pwd)

prepare() {
  local from=$corpus/$1 to=data/$2 every=$3
  mkdir -p "$to"
  awk '{ print $2 }' "$from/utt2spk" | sort -u | awk -v n="$every" '(NR - 1) % n == 0' >"$to/speakers"
  for file in spk2age spk2gender; do
    utils/filter_scp.pl "$to/speakers" "$from/$file" | awk '{ print $1, $2 }' | sort >"$to/$file"
  done
  for file in utt2spk text wav.scp; do  # Kaldi wants an utterance's name to start with its speaker's
    awk 'FILENAME == ARGV[1] { kept[$1]; next }
         FILENAME == ARGV[2] && !($1 in speaker) { speaker[$1] = $2; next }
         speaker[$1] in kept { $1 = speaker[$1] "-" $1; print }' \
      "$to/speakers" "$from/utt2spk" "$from/$file" | sort >"$to/$file"
  done
  awk -v root="$corpus" '{ print $1, "cat \"" root "/" $2 "\" |" }' "$to/wav.scp" >"$to/wav.new"
  mv "$to/wav.new" "$to/wav.scp"
  utils/utt2spk_to_spk2utt.pl "$to/utt2spk" >"$to/spk2utt"
  rm "$to/speakers"
}
prepare train train 1
prepare test dev 3

dict=data/local/dict
rm -rf $dict && mkdir -p $dict
awk 'BEGIN { print "<UNK> SIL" } { for (i = 2; i <= NF; i++) sub(/[0-9]$/, "", $i); $1 = $1; print }' \
  "$corpus/resource/lexicon.txt" | sort -u >$dict/lexicon.txt
cut -d' ' -f2- $dict/lexicon.txt | tr ' ' '\n' | grep -vx SIL | sort -u >$dict/nonsilence_phones.txt
echo SIL | tee $dict/silence_phones.txt >$dict/optional_silence.txt
utils/prepare_lang.sh $dict "<UNK>" data/local/lang data/lang

# A reading tutor knows its prompts, though not which one is being read: the grammar covers both sets.
cut -d' ' -f2- data/train/text data/dev/text | sort -u | awk -f local/bigram.awk data/lang/words.txt - |
  fstcompile --isymbols=data/lang/words.txt --osymbols=data/lang/words.txt | fstarcsort >data/lang/G.fst
