# Reads words.txt, then sentences. Prints a bigram with absolute discounting as a text FST.
# State 0 starts a sentence, state 1 is the unigram, and each word has a state of its own.
# With -v unseen=N, a word of words.txt that no sentence has counts as seen N times, and leads back to the unigram.
function arc(from, word, chance) {
  if (word == "</s>") print from, -log(chance)
  else print from, state[word], word, word, -log(chance)
}
BEGIN { discount = 0.7; state["<s>"] = 0 }
NR == FNR { if ($1 !~ /^[<#]/) state[$1] = $2 + 1; next }
{
  last = "<s>"
  for (i = 1; i <= NF + 1; i++) {
    word = i <= NF ? $i : "</s>"
    if (i <= NF && !(word in state)) continue
    if (!pair[last, word]++) kinds[last]++
    after[last]++; count[word]++; total++
    last = word
  }
}
END {
  if (unseen) for (word in state) if (word != "<s>" && !(word in count)) { state[word] = 1; count[word] = unseen; total += unseen }
  print 0, 1, "#0", "<eps>", -log(discount * kinds["<s>"] / after["<s>"])
  for (word in count) {
    arc(1, word, count[word] / total)
    if (word in after) print state[word], 1, "#0", "<eps>", -log(discount * kinds[word] / after[word])
  }
  for (key in pair) {
    split(key, two, SUBSEP)
    chance = (pair[key] - discount + discount * kinds[two[1]] * count[two[2]] / total) / after[two[1]]
    arc(state[two[1]], two[2], chance)
  }
}
