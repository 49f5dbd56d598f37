#!/usr/bin/env bash
# Makes data/train, data/dev and data/lang from LibriSpeech and CMUdict.
# dev is the 1st, 3rd, 5th, ... reader of test-clean by number. Nothing of the other readers is used.
set -euo pipefail
die() { echo "$0: $*" >&2; exit 1; }
for part in train-clean-5 test-clean; do
  [ -d "$1/$part" ] || die "$1 has no $part; give the folder named LibriSpeech, with both archives unpacked into it"
done
[ -f "$2" ] || die "$2 is not a file; give CMUdict's cmudict.dict"
command -v flac >/dev/null || die "flac is not on the PATH, and the audio needs it"
corpus=$(cd "$1" && pwd) cmudict=$2
dev_seconds=110 # of each reader

# The folders in $1, whose names are numbers, in order.
numbered() { find "$1/" -mindepth 1 -maxdepth 1 -type d | sed 's|.*/||' | sort -n; }

# Passes on the first lines of a chapter's transcript, until the next would exceed $dev_seconds of the audio in $1.
opening_of() {
  local id words bytes=0
  while read -r id words; do
    bytes=$((bytes + $(flac -cds "$1/$id.flac" | wc -c)))
    [ $bytes -le $((dev_seconds * 32000)) ] || break
    echo "$id $words"
  done
}

# make_data <part of the corpus> <data-dir>: from transcript lines. Kaldi wants an utterance's name to start with its
# speaker's, and both to sort alike, so readers' numbers are padded.
make_data() {
  mkdir -p "$2"
  awk -v root="$corpus/$1" -v to="$2" '{
    id = $1; split(id, part, "-")
    reader = sprintf("r%04d", part[1]); $1 = reader "-" part[2] "-" part[3]
    print >(to "/text")
    print $1, reader >(to "/utt2spk")
    print $1, "flac -cds \"" root "/" part[1] "/" part[2] "/" id ".flac\" |" >(to "/wav.scp")
  }'
  for file in text utt2spk wav.scp; do sort -o "$2/$file" "$2/$file"; done
  utils/utt2spk_to_spk2utt.pl "$2/utt2spk" >"$2/spk2utt"
}

cat "$corpus"/train-clean-5/*/*/*.trans.txt | make_data train-clean-5 data/train
for reader in $(numbered "$corpus/test-clean" | awk 'NR % 2'); do
  chapter=$corpus/test-clean/$reader/$(numbered "$corpus/test-clean/$reader" | sed -n 1p)
  opening_of "$chapter" <"$(echo "$chapter"/*.trans.txt)"
done | make_data test-clean data/dev

# The vocabulary is the words of both sets that CMUdict has, with no stress marks.
dict=data/local/dict
rm -rf $dict && mkdir -p $dict
cut -d' ' -f2- data/{train,dev}/text | tr ' ' '\n' |
  awk 'BEGIN { print "<UNK> SPN" }
       NR == FNR { wanted[$1]; next }
       { sub(/ *#.*/, ""); sub(/\([0-9]+\)/, ""); $0 = toupper($0) }
       $1 in wanted { for (i = 2; i <= NF; i++) sub(/[0-9]$/, "", $i); print }' - "$cmudict" | sort -u >$dict/lexicon.txt
cut -d' ' -f2- $dict/lexicon.txt | tr ' ' '\n' | grep -vx SPN | sort -u >$dict/nonsilence_phones.txt
printf 'SIL\nSPN\n' >$dict/silence_phones.txt
echo SIL >$dict/optional_silence.txt
utils/prepare_lang.sh $dict "<UNK>" data/local/lang data/lang

# The grammar is of the training text alone. A word that only dev has counts as seen once.
cut -d' ' -f2- data/train/text | awk -v unseen=1 -f local/bigram.awk data/lang/words.txt - |
  fstcompile --isymbols=data/lang/words.txt --osymbols=data/lang/words.txt | fstarcsort >data/lang/G.fst
