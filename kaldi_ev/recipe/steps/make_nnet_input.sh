#!/usr/bin/env bash
# Makes speaker-adapted input for a neural model, in place of high-resolution MFCCs and i-vectors.
# It takes one pass over the speech, with no transcript and no decode.
#
# Usage: steps_ev/make_nnet_input.sh [options] <data> <ev-dir> <out-data>
#  e.g.: steps_ev/make_nnet_input.sh --nj 8 data/test exp/tri3_ev data/test_ev
# Reads:  the data with the GMM's features, and the models and final.ev in <ev-dir>.
# Leaves: a data directory of adapted features in <out-data>. <out-data>/ivectors is for --online-ivector-dir.
set -euo pipefail
. "$(dirname "${BASH_SOURCE[0]}")/common.sh"

option cmd run.pl "The job runner, such as run.pl or queue.pl."
option nj 4 "The number of parallel jobs."
option per_utt false "Adapt to each utterance alone. The cepstral mean is still the speaker's."
option compress true "Compress the archives, as Kaldi's scripts do."
shared_options job speakers

echo "$me $*"
read_options 3 "$@"
data=${args[0]} src=${args[1]} dir=${args[2]%/}

need_plain_paths "$data" "$src" "$dir"
need_files "$data/feats.scp" "$src/final.mdl" utils/split_data.sh
need_programs copy-feats
finding_flag=--find-speakers=$find_speakers most_jobs=$nj
if $per_utt; then
  warn_unused "--per-utt true adapts to no speaker" find_speakers
  finding_flag='' find_speakers=false
fi
nj=$(kaldi-ev script --caller="$me" check-nnet-input --nj="$nj" ${finding_flag:+"$finding_flag"} "$data" "$src" "$dir")

# Give each job whole speakers.
lock_directory "$dir"
work=$dir/.kaldi-ev-work stage=0
prepare_work nnet-input "$data" "$work" none
speech=$work/data/split$nj
if $find_speakers; then
  echo "$me: finding the speakers"
  nj=$(find_speakers_in "$speech" "$src" "$dir/log" "$work/found" "$most_jobs")
  speech=$work/found/split
fi

echo "$me: adapting"
run_jobs --num-threads "$num_threads" "JOB=1:$nj" "$dir/log/nnet_input.JOB.log" \
  kaldi-ev script write-nnet-input --job=JOB --num-threads="$num_threads" --per-utt="$per_utt" --compress="$compress" \
  "$speech/JOB" "$src" "$work"
check_logs "$dir/log/nnet_input.JOB.log" "$work/data" "kaldi-ev script"
kaldi-ev script --caller="$me" publish-nnet-input --nj="$nj" "$data" "$src" "$work" "$dir"

rm -rf "$work"
echo "$me: wrote $dir and $dir/ivectors"
