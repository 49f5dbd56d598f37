#!/usr/bin/env bash
# Makes the config files, the lang directory and the features that fit a model of the Montreal Forced Aligner.
#
# Usage: steps_ev/prepare_mfa.sh [options] <model: zip or folder> <its dictionary> <data> <out-dir>
#  e.g.: steps_ev/prepare_mfa.sh english_mfa.zip english_mfa.dict data/train data/mfa
# Reads:  the model, its dictionary, and the data with its text and wav.scp.
# Leaves: the folders conf, dict, lang and data in <out-dir>, which must be new. A failure removes <out-dir>.
#         Without a wav.scp, no features can be made, and there is no folder data.
set -euo pipefail
. "$(dirname "${BASH_SOURCE[0]}")/common.sh"

option cmd run.pl "The job runner, such as run.pl or queue.pl."
option nj 1 "The number of parallel jobs that compute features."

echo "$me $*"
read_options 4 "$@"
model=${args[0]} dictionary=${args[1]} data=${args[2]} dir=${args[3]%/}

need_plain_paths "$data" "$dir"
need_files "$dictionary" "$data/utt2spk" utils/prepare_lang.sh
need_programs gmm-copy fstcompile
[ -z "$(ls -A "$dir" 2>/dev/null)" ] || die "$dir is not empty; name a new directory"
mkdir -p "$dir/log"
trap 'rm -rf "$dir"' EXIT

# run_logged <log> <command...>: writes the command's output into <log>. If it fails, shows the end of that, and stops.
run_logged() {
  "${@:2}" >"$1" 2>&1 || { tail -n 10 "$1" >&2; die "$2 failed"; }
}

# The config files and the lang directory.
lang_options=$(kaldi-ev script mfa-inputs -- "$model" "$dictionary" "$data" "$dir")
# shellcheck disable=SC2086  # several words
run_logged "$dir/log/lang.log" utils/prepare_lang.sh $lang_options "$dir/dict" '<unk>' "$dir/dict/tmp" "$dir/lang"
# A system that is trained further keeps the model's HMMs.
gmm-copy --print-args=false --binary=false "$dir/dict/final.mdl" - 2>/dev/null |
  sed -n '/<Topology>/,/<\/Topology>/p' >"$dir/lang/topo"
rm -rf "$dir/dict/final.mdl" "$dir/dict/tmp"

# The features.
if [ -f "$data/wav.scp" ]; then
  make_features=(steps/make_mfcc.sh)
  [ ! -f "$dir/conf/pitch.conf" ] || make_features=(steps/make_mfcc_pitch.sh --pitch-config "$dir/conf/pitch.conf"
    --pitch-postprocess-config "$dir/conf/pitch_process.conf")
  mkdir "$dir/data"
  for name in wav.scp segments utt2spk text spk2gender reco2file_and_channel stm glm; do
    [ ! -f "$data/$name" ] || cp "$data/$name" "$dir/data"
  done
  utils/utt2spk_to_spk2utt.pl "$dir/data/utt2spk" >"$dir/data/spk2utt"
  run_logged "$dir/log/features.log" "${make_features[@]}" --cmd "$cmd" --nj "$nj" --mfcc-config "$dir/conf/mfcc.conf" "$dir/data"
  run_logged "$dir/log/cmvn.log" steps/compute_cmvn_stats.sh "$dir/data"
  echo "$me: done. To align: steps_ev/align_ev.sh --nj $nj $dir/data $dir/lang $model <ali-dir>"
else
  warn "$data has no wav.scp, so there is no $dir/data. Make the features with the options in $dir/conf"
fi
trap - EXIT
