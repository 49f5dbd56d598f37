# shellcheck shell=bash
# shellcheck disable=SC2034,SC2154  # options are declared by name, and the scripts use what is set here
# What align_ev.sh and align_ev_lats.sh share: all but the last pass.
#
# --replace does not use these scripts. They are for what Kaldi's own cannot take, such as a model's zip, lists that
# an editor has spoilt, or a job with no usable utterance. And they keep the old results until the new are whole.

aligning_options() {
  echo "$me $*"
  source_path
  option cmd run.pl "How jobs run."
  option nj 4 "Jobs."
  option stage 0 "0 graphs, 1 first alignment, 2 transforms, 3 last pass."
  option beam 10 "Of the aligner."
  option retry_beam 40 "Its beam for an utterance that fails."
  option boost_silence 1.0 "A factor on the likelihood of optional silence."
  options_of space job adapt
  option silence_weight 0.0 "What a frame of silence counts for."
}

# start_aligning <whether to use the model's graphs>: checks, and sets `graphs` to where fsts.JOB.gz will be.
start_aligning() {
  local reuse=$1
  data=${args[0]} lang=${args[1]} src=$(model_folder "${args[2]}") dir=${args[3]%/}
  plain_paths "$data" "$lang" "$src" "$dir"
  need_files "$data/feats.scp" "$lang"/{phones.txt,phones/silence.csl,phones/optional_silence.csl}
  [ -f "$src" ] || need_files "$src"/{final.mdl,tree}
  need_programs compile-train-graphs gmm-align-compiled gmm-boost-silence transform-feats
  if $reuse && [ ! -f "$src/fsts.1.gz" ]; then
    warn "--use-graphs true is ignored: $src has no fsts.JOB.gz, so they are compiled"
    reuse=false
  fi
  copy=(--model="$src" --phones="$lang/phones.txt")
  if $reuse; then
    [ "$(cat "$src/num_jobs")" -eq "$nj" ] || die "--nj is $nj, and the graphs in $src are for $(cat "$src/num_jobs") jobs"
    check_inputs align "$data" "$dir" "${copy[@]}" --system="$src" --method="${method:-auto}"
    claim align "$data" "$dir" none
    graphs=$src
  else
    need_files "$data/text" "$lang"/{L.fst,words.txt,oov.int}
    check_inputs align "$data" "$dir" "${copy[@]}" --system="$src" --method="${method:-auto}" --words="$lang/words.txt"
    claim align "$data" "$dir" align
    graphs=$work
    [ "$stage" -le 0 ] || [ -f "$work/fsts.$nj.gz" ] || graphs=$dir
  fi
  if [ -f "$src" ] || { [ ! -f "$src/final.ev" ] && [[ -f $src/meta.json || -f $src/meta.yaml ]] && ! $reuse; }; then
    kaldi-ev script translate "$src" "$work/model"
    src=$work/model
    need_files "$src/tree"
  fi
  [ -z "$space_file" ] || warn_unused "${args[2]} has a space already" max_speakers space_opts
  # The transcript fixes the pdfs, so a third iteration of auto would gain little for a seventh of the step's time.
  [ "${method:-auto}" != auto ] || num_iters=${num_iters:-2}
  boost="gmm-boost-silence --boost=$boost_silence $(phone_list "$lang/phones/optional_silence.csl")"
  write_feats=(kaldi-ev feats --max-skipped=1 "$src" "$sdata/JOB" ark:-)
}

# search <log> <model> <result with JOB> <program and options...>: runs over the graphs, on what `write_feats` writes.
search() {
  local log=$dir/log/$1.JOB.log model=$2 result=$3
  shift 3
  leniently "$@" "$boost $model - |" "ark:gunzip -c $graphs/fsts.JOB.gz |" ark,s,cs:- ark:-
  run_jobs "$log" "JOB=1:$nj" -- "${write_feats[@]}" \| "${lenient[@]}" \| \
    gzip -c ">$work/part.JOB" '&&' mv "$work/part.JOB" "$work/$result"
}

# Writes $work/trans.JOB from the first alignments, with `space_file` as the prior.
estimate_transforms() {
  local prior_from=--space=$space_file
  if [ -z "$space_file" ]; then
    prior_from=--alignment-model=$(independent_model "$src")
    if $uses_space; then
      warn "an eigenspace needs two speakers with speech, so these transforms are plain fMLLR"
      method=fmllr
    fi
  fi
  pass_on adapt
  run_jobs "$dir/log/fmllr.JOB.log" --num-threads "$num_threads" "JOB=1:$nj" -- \
    kaldi-ev adapt "$prior_from" --output=trans --input=ali --first-pass=false "--spk2utt=ark:$sdata/JOB/spk2utt" \
    --max-skipped=1 --silence-phones="$(phone_list "$lang/phones/silence.csl")" --num-threads="$num_threads" \
    "${passed[@]}" "$src/final.mdl" "$(features "$src")" "ark,s:$work/first/ali.JOB.gz" "ark:$work/trans.JOB"
}

# find_transforms "<options of compile-train-graphs>" <options of the aligner...>: stages 0 to 2.
# Afterwards `write_feats` writes transformed features.
find_transforms() {
  local job for_graphs=$1
  shift
  if [ "$stage" -le 0 ] && [ "$graphs" = "$work" ]; then
    echo "$me: compiling training graphs"
    # shellcheck disable=SC2086  # several words
    leniently compile-train-graphs --read-disambig-syms="$lang/phones/disambig.int" $for_graphs "$src/tree" \
      "$src/final.mdl" "$lang/L.fst" ark:- ark:-
    run_jobs "$dir/log/compile_graphs.JOB.log" "JOB=1:$nj" -- \
      utils/sym2int.pl --map-oov "$(phone_list "$lang/oov.int")" -f 2- "$lang/words.txt" "$sdata/JOB/text" \| \
      "${lenient[@]}" \| gzip -c ">$work/part.JOB" '&&' mv "$work/part.JOB" "$work/fsts.JOB.gz"
  fi

  # The first alignments do not outlive a finished run, so stage 2 may have to make them again.
  if [ "$stage" -le 1 ] || { [ "$stage" -eq 2 ] && [ ! -f "$work/first/ali.$nj.gz" ]; }; then
    echo "$me: aligning with the unadapted model"
    mkdir -p "$work/first"
    search align_pass1 "$(independent_model "$src")" first/ali.JOB.gz gmm-align-compiled "$@"
  fi

  if [ "$stage" -le 2 ]; then
    if [ -z "$space_file" ] && $uses_space; then
      echo "$me: $src has no final.ev, so building one from the first alignments"
      mkdir -p "$work/space"
      rm -f "$work/space/final.ev"
      kaldi-ev script build-space --cmd="$cmd" --nj="$nj" --num-threads="$num_threads" --max-speakers="$max_speakers" \
        --space-opts="$space_opts" "$sdata" "$lang" "$src/final.mdl" "$(independent_model "$src")" \
        "$work/first/ali.JOB.gz" "$dir/log/ev" "$work/space"
      [ ! -f "$work/space/final.ev" ] || space_file=$work/space/final.ev
    fi
    echo "$me: estimating transforms"
    estimate_transforms
    report_warnings "$dir/log/fmllr.JOB.log"
  elif [ -z "$space_file" ] && [ -f "$work/space/final.ev" ]; then
    space_file=$work/space/final.ev
  fi

  for ((job = 1; job <= nj; job++)); do
    [ -f "$work/trans.$job" ] || cp "$dir/trans.$job" "$work" || die "--stage $stage needs the transforms of $nj jobs"
  done
  leniently transform-feats "--utt2spk=ark:$sdata/JOB/utt2spk" "ark:$work/trans.JOB" ark:- ark:-
  write_feats+=(\| "${lenient[@]}")
}

# publish_alignments <names with JOB...>
publish_alignments() {
  local results=(trans.JOB "$@")
  [ "$graphs" != "$work" ] || results+=(fsts.JOB.gz)
  publish "${copy[@]}" ${space_file:+"--space=$space_file"} align "$dir" "$work" "${results[@]}"
}

finish_aligning() {
  rm -rf "$work"
  utils/summarize_warnings.pl "$dir/log" || true
  echo "$me: done"
}
