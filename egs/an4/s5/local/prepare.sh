#!/usr/bin/env bash
# Makes data/train, data/test and data/lang from the AN4 corpus. The grammar is a uniform word loop.
set -euo pipefail
corpus=$(cd "$1" && pwd)

for part in train test; do
  mkdir -p "data/$part"
  # A recording is called <prompt>-<speaker>-b. Kaldi wants the speaker first.
  tr -d '\r' <"$corpus/etc/an4_$part.fileids" | awk -F/ -v root="$corpus/wav" \
    '{ split($NF, name, "-"); print name[2] "-" name[1], "cat \"" root "/" $0 ".wav\" |" }' |
    sort >"data/$part/wav.scp"
  tr -d '\r' <"$corpus/etc/an4_$part.transcription" |
    sed -E 's#</?s>##g; s/^(.*)\(([^-]*)-([^-]*)-b\) *$/\3-\2 \1/' | awk '{ $1 = $1; print }' |
    sort >"data/$part/text"
  awk '{ split($1, name, "-"); print $1, name[1] }' "data/$part/text" >"data/$part/utt2spk"
  utils/utt2spk_to_spk2utt.pl "data/$part/utt2spk" >"data/$part/spk2utt"
  awk '{ print $1, substr($1, 1, 1) }' "data/$part/spk2utt" >"data/$part/spk2gender"
done

# O and OH sound alike, so only rounding could choose between them. The grammar and the test set have O for both.
mv data/test/text data/test/text.oh
awk '{ for (i = 2; i <= NF; i++) sub(/^OH$/, "O", $i); print }' data/test/text.oh >data/test/text

dict=data/local/dict
rm -rf $dict && mkdir -p $dict
{ echo "<UNK> SIL"; sed -E 's/\([0-9]+\)//' "$corpus/etc/an4.dic"; } | awk '{ $1 = $1; print }' |
  sort -u >$dict/lexicon.txt
cut -d' ' -f2- $dict/lexicon.txt | tr ' ' '\n' | grep -vx SIL | sort -u >$dict/nonsilence_phones.txt
echo SIL | tee $dict/silence_phones.txt >$dict/optional_silence.txt
utils/prepare_lang.sh $dict "<UNK>" data/local/lang data/lang

awk '$1 !~ /^[<#]|^OH$/ { ids[++n] = $2 }
     END { for (i = 1; i <= n; i++) print 0, 0, ids[i], ids[i], log(n + 1); print 0, log(n + 1) }' \
  data/lang/words.txt | fstcompile | fstarcsort >data/lang/G.fst
