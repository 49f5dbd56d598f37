#!/usr/bin/env bash
# Makes the config files, the lang directory and the features that fit a model of the Montreal Forced Aligner.
#
# Usage: steps_ev/prepare_mfa.sh [options] <model: zip or folder> <its dictionary> <data> <out-dir>
#  e.g.: steps_ev/prepare_mfa.sh english_mfa.zip english_mfa.dict data/train data/mfa
# Reads:  the model, its dictionary, and the data with its text and wav.scp.
# Leaves: the folders conf, dict, lang, data and log in <out-dir>, which must be new or that of a failed run.
#         Also unknown_words.txt, and dropped.txt if some utterances got no features. A failure leaves those and log.
#         Without a wav.scp, no features can be made, and the file text takes the place of the folder data.
set -euo pipefail
. "$(dirname "${BASH_SOURCE[0]}")/common.sh"

option cmd run.pl "The job runner, such as run.pl or queue.pl."
option nj 1 "The number of parallel jobs that compute features."

echo "$me $*"
read_options 4 "$@"
model=${args[0]} dictionary=${args[1]} data=${args[2]} dir=${args[3]%/}
results=("$dir"/{conf,dict,lang,data,text})
unfinished=$dir/.unfinished # there from the start of a run until one succeeds

# run_logged <log> <command...>: writes the command's output into <log>. If it fails, shows the end of that, and stops.
run_logged() {
  "${@:2}" >"$1" 2>&1 || stop_with_log "$1" "$2"
}

# stop_with_log <log> <program>
stop_with_log() {
  tail -n 10 "$1" >&2
  die "$2 failed; see $1"
}

# Moves whatever this run would overwrite into a new folder of .backup, since the user may have changed it.
set_aside_earlier_run() {
  local path backup=
  for path in "${results[@]}" "$dir"/{unknown_words,dropped}.txt "$dir"/log/{lang,topo,features,lists,cmvn}.log \
    "$dir"/log/{make_mfcc_*,cmvn_data}.log; do
    [ -e "$path" ] || [ -L "$path" ] || continue
    if [ -z "$backup" ]; then
      mkdir -p "$dir/.backup"
      backup=$(mktemp -d "$dir/.backup/XXXXXX")
      echo "$me: moving what a failed run left in $dir to $backup"
    fi
    mv "$path" "$backup"
  done
}

# Removes this run's results. Its reports stay, and if there are none, nothing does.
clean_up_failure() {
  rm -rf "${results[@]}"
  rmdir "$dir/log" 2>/dev/null || true
  [ "$(ls -A "$dir/")" != .unfinished ] || rm "$unfinished"
  rmdir "$dir" 2>/dev/null || true
}

need_plain_paths "$data" "$dir"
need_files "$dictionary" "$data/utt2spk" utils/prepare_lang.sh
need_programs gmm-copy fstcompile
[ -e "$unfinished" ] || [ -z "$(ls -A "$dir" 2>/dev/null)" ] || die "$dir is not empty; name a new directory"
for path in "${results[@]}"; do
  [ ! "$data" -ef "$path" ] || die "$data is where this script writes; name another directory than $dir"
done
lock_directory "$dir"
touch "$unfinished"
set_aside_earlier_run
trap clean_up_failure EXIT

# The config files, the transcripts and the lang directory.
lang_options=$(kaldi-ev script mfa-inputs -- "$model" "$dictionary" "$data" "$dir")
oov_word=$(cat "$dir/dict/oov.txt")
# shellcheck disable=SC2086  # several words
run_logged "$dir/log/lang.log" utils/prepare_lang.sh $lang_options "$dir/dict" "$oov_word" "$dir/dict/tmp" "$dir/lang"
# A system that is trained further keeps the model's HMMs.
run_logged "$dir/log/topo.log" gmm-copy --binary=false "$dir/dict/final.mdl" "$dir/dict/tmp/final.txt"
sed -n '/<Topology>/,/<\/Topology>/p' "$dir/dict/tmp/final.txt" >"$dir/lang/topo"
rm -rf "$dir"/dict/{final.mdl,oov.txt,tmp}

# The features.
if [ -f "$data/wav.scp" ]; then
  make_features=(steps/make_mfcc.sh)
  [ ! -f "$dir/conf/pitch.conf" ] || make_features=(steps/make_mfcc_pitch.sh --pitch-config "$dir/conf/pitch.conf"
    --pitch-postprocess-config "$dir/conf/pitch_process.conf")
  mkdir "$dir/data"
  for name in wav.scp segments utt2spk spk2gender reco2file_and_channel stm glm; do
    [ ! -f "$data/$name" ] || cp "$data/$name" "$dir/data"
  done
  utils/utt2spk_to_spk2utt.pl "$dir/data/utt2spk" >"$dir/data/spk2utt"
  made=true
  "${make_features[@]}" --cmd "$cmd" --nj "$nj" --mfcc-config "$dir/conf/mfcc.conf" "$dir/data" "$dir/log" \
    >"$dir/log/features.log" 2>&1 || made=false
  kaldi-ev script mfa-dropped -- "$dir"
  $made || stop_with_log "$dir/log/features.log" "${make_features[0]}"

  # The transcripts come last, because fix_data_dir.sh would silently drop an utterance that has none.
  dropped=/dev/null
  if [ -f "$dir/dropped.txt" ]; then
    dropped=$dir/dropped.txt
    run_logged "$dir/log/lists.log" utils/fix_data_dir.sh "$dir/data"
  fi
  if [ -f "$dir/text" ]; then
    utils/filter_scp.pl --exclude "$dropped" "$dir/text" >"$dir/data/text"
    rm "$dir/text"
  fi
  run_logged "$dir/log/cmvn.log" steps/compute_cmvn_stats.sh "$dir/data" "$dir/log"
  echo "$me: done. To align: steps_ev/align_ev.sh --nj $nj $dir/data $dir/lang $model <ali-dir>"
else
  warn "$data has no wav.scp, so there is no $dir/data. Make the features with the options in $dir/conf"
fi
trap - EXIT
rm "$unfinished"
