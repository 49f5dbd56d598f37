# shellcheck disable=SC2086  # lists of flags are unquoted
# The stages of align_ev.sh and align_ev_lats.sh, which differ in their last pass. Each declares its own options, sets
# `last_pass` to `alignments` or `lattices`, and ends by sourcing this file.
#
# --replace does not use these scripts. They are for what Kaldi's own cannot take, such as a model's zip, lists that
# an editor has spoilt, or a job with no usable utterance. And they keep the old results until the new are whole.

option cmd run.pl "The job runner, such as run.pl or queue.pl."
option nj 4 "The number of parallel jobs."
option beam 10 "The beam for aligning."
option retry_beam 40 "The beam of a second try, for an utterance that fails to align."
option boost_silence 1.0 "Multiply the likelihood of optional silence by this."
shared_options space job adapt speakers
option silence_weight 0.0 "How much a frame of silence counts, where one of speech counts 1."

echo "$me $*"
read_options 4 "$@"
data=${args[0]} lang=${args[1]} given_model=${args[2]} dir=${args[3]%/}

if [ "$last_pass" = alignments ]; then
  graph_flags='' aligner_flags="$scale_opts --beam=$beam --retry-beam=$retry_beam --careful=$careful"
else
  # Kaldi's lattice decoder cannot add transition probabilities, so the graphs hold them, and the aligner adds none.
  graph_flags=$scale_opts use_graphs=false
  aligner_flags="--transition-scale=0.0 --self-loop-scale=0.0 --acoustic-scale=$acoustic_scale --beam=$beam --retry-beam=$retry_beam"
  need_programs gmm-latgen-faster
fi

# Check the inputs, and learn the plan: see AligningPlan in recipe/step_plans.py.
need_plain_paths "$data" "$lang" "$given_model" "$dir"
need_files "$data/feats.scp" "$lang"/{phones.txt,phones/silence.csl,phones/optional_silence.csl}
need_programs compile-train-graphs gmm-align-compiled gmm-boost-silence transform-feats
model_copy=(--model="$given_model" --phones="$lang/phones.txt")
plan=$(check_inputs align "$data" "$dir" --plan "${model_copy[@]}" --system="$given_model" --method="${method:-auto}" \
  --words="$lang/words.txt" --use-graphs="$use_graphs" --find-speakers="$find_speakers")
IFS='|' read -r nj space _ _ uses_space src reuses_graphs estimator _ <<<"$plan"
if [ -f "$given_model" ]; then src=$given_model reuses_graphs=false; else need_files "$src/tree"; fi # a zip is unpacked below
if $reuses_graphs; then
  [ "$(cat "$src/num_jobs")" -eq "$nj" ] || die "--nj is $nj, and the graphs in $src are for $(cat "$src/num_jobs") jobs"
  text_use=none
else
  ! $use_graphs || warn "--use-graphs true is ignored: $src has no fsts.JOB.gz, so they are compiled"
  need_files "$data/text" "$lang"/{L.fst,words.txt,oov.int}
  text_use=align
fi
[ -z "$space" ] || warn_unused "$given_model has a space already" max_speakers space_opts

# Give each job its part of the data.
lock_directory "$dir"
work=$dir/.kaldi-ev-work
prepare_work align "$data" "$work" $text_use
sdata=$work/data/split$nj

# A model of the Montreal Forced Aligner becomes a directory of Kaldi's.
if [ -f "$src" ] || { [[ ! -f $src/final.ev && (-f $src/meta.json || -f $src/meta.yaml) ]] && ! $reuses_graphs; }; then
  kaldi-ev script translate "$src" "$work/model"
  src=$work/model
  need_files "$src/tree"
fi

# What the passes share. No job applies --max-skipped, which is a share of the whole run.
graph_dir=$work
[ "$stage" -le 0 ] || [ -f "$work/fsts.$nj.gz" ] || graph_dir=$dir
! $reuses_graphs || graph_dir=$src
graphs="ark:gunzip -c $graph_dir/fsts.JOB.gz |"
si_model=$(si_model_of "$src")
boost="gmm-boost-silence --boost=$boost_silence $(id_list "$lang/phones/optional_silence.csl")"
write_feats=(kaldi-ev feats --max-skipped=1 "$src" "$sdata/JOB" ark:-)

if [ "$stage" -le 0 ] && ! $reuses_graphs; then
  echo "$me: compiling training graphs"
  run_jobs "JOB=1:$nj" "$dir/log/compile_graphs.JOB.log" \
    utils/sym2int.pl --map-oov "$(id_list "$lang/oov.int")" -f 2- "$lang/words.txt" "$sdata/JOB/text" \| \
    --allow-empty compile-train-graphs --read-disambig-syms="$lang/phones/disambig.int" $graph_flags "$src/tree" \
    "$src/final.mdl" "$lang/L.fst" ark:- ark:- \| gzip -c ">$work/part.JOB" '&&' mv "$work/part.JOB" "$work/fsts.JOB.gz"
fi

# The first alignments do not outlive a finished run, so stage 2 may have to make them again.
if [ "$stage" -le 1 ] || { [ "$stage" -eq 2 ] && [ ! -f "$work/first/ali.$nj.gz" ]; }; then
  echo "$me: aligning with the unadapted model"
  mkdir -p "$work/first"
  run_jobs "JOB=1:$nj" "$dir/log/align_pass1.JOB.log" "${write_feats[@]}" \| \
    --allow-empty gmm-align-compiled $aligner_flags "$boost $si_model - |" "$graphs" ark,s,cs:- ark:- \| \
    gzip -c ">$work/part.JOB" '&&' mv "$work/part.JOB" "$work/first/ali.JOB.gz"
fi

# The jobs that estimate need whole speakers, so those that are found get a split of their own.
speech=$sdata jobs=$nj alignments=$work/first/ali.JOB.gz transforms=$work/trans.JOB
if [ "$stage" -le 2 ] && $find_speakers; then
  echo "$me: finding the speakers"
  jobs=$(find_speakers_in "$sdata" "$src" "$dir/log" "$work/found" "$nj" ${space:+"--space=$space"} --lang="$lang" \
    --alignments="$alignments")
  speech=$work/found/split alignments=$work/found/split/JOB/ali.ark transforms=$work/found/trans.JOB
fi

if [ "$stage" -le 2 ] && [ -z "$space" ] && $uses_space; then
  echo "$me: $src has no final.ev, so building one from the first alignments"
  mkdir -p "$work/space"
  rm -f "$work/space/final.ev"
  kaldi-ev script build-space --cmd="$cmd" --nj="$jobs" --num-threads="$num_threads" --max-speakers="$max_speakers" \
    --space-opts="$space_opts" "$speech" "$lang" "$src/final.mdl" "$si_model" "$alignments" "$dir/log/ev" "$work/space"
fi
if [[ -z $space && -f $work/space/final.ev ]] && { $uses_space || [ "$stage" -gt 2 ]; }; then space=$work/space/final.ev; fi

if [ "$stage" -le 2 ]; then
  echo "$me: estimating transforms"
  if [ -n "$space" ]; then prior_flag=--space=$space; else prior_flag=--alignment-model=$si_model; fi
  if [ -z "$space" ] && $uses_space; then
    warn "an eigenspace needs two speakers with speech, so auto estimates the transforms without eigenvoices"
    # shellcheck disable=SC2034  # flags_of reads it
    method=auto
  fi
  adapt_flags=$(flags_of adapt)
  run_jobs --num-threads "$num_threads" "JOB=1:$jobs" "$dir/log/fmllr.JOB.log" \
    $estimator "$prior_flag" "--spk2utt=ark:$speech/JOB/spk2utt" --silence-phones="$(id_list "$lang/phones/silence.csl")" \
    --num-threads="$num_threads" $adapt_flags "$src/final.mdl" \
    "ark,s,cs:kaldi-ev feats --max-skipped=1 $src $speech/JOB ark:- |" "ark,s:$alignments" "ark:$transforms"
  check_logs "$dir/log/fmllr.JOB.log" "$work/data"
  ! $find_speakers || fit_transforms "$work/found" "$sdata" "$src" "$dir/log" "$work/trans.JOB" \
    "ark,s:$work/first/ali.JOB.gz" --input=ali --first-pass=false --alignment-model="$si_model" \
    --silence-phones="$(id_list "$lang/phones/silence.csl")" "$src/final.mdl"
fi

if [ "$stage" -le 3 ]; then
  for ((job = 1; job <= nj; job++)); do
    [ -f "$work/trans.$job" ] || cp "$dir/trans.$job" "$work" || die "--stage $stage needs the transforms of $nj jobs"
  done
  if [ "$last_pass" = alignments ]; then
    echo "$me: aligning with the transforms"
    log=$dir/log/align_pass2.JOB.log result=ali.JOB.gz program=gmm-align-compiled flags=$aligner_flags
  else
    echo "$me: generating lattices with the transforms"
    log=$dir/log/generate_lattices.JOB.log result=lat.JOB.gz program=gmm-latgen-faster
    # Determinising by words would keep one pronunciation of each. Pruning on the way costs a tenth of the time, and
    # the pruning at the end gives the same lattice.
    flags="--acoustic-scale=$acoustic_scale --beam=$final_beam --lattice-beam=$final_beam --max-active=$max_active
      --prune-interval=1000 --allow-partial=false --word-determinize=false"
  fi
  by_label=--utt2spk=ark:$sdata/JOB/utt2spk
  ! $find_speakers || by_label= # each utterance has an entry of its own
  run_jobs "JOB=1:$nj" "$log" "${write_feats[@]}" \| \
    --allow-empty transform-feats $by_label "ark:$work/trans.JOB" ark:- ark:- \| \
    --allow-empty $program $flags "$boost $src/final.mdl - |" "$graphs" ark,s,cs:- ark:- \| \
    gzip -c ">$work/part.JOB" '&&' mv "$work/part.JOB" "$work/$result"
  check_logs "$log" "$work/data" $program
  results=(trans.JOB "$result")
  [ "$graph_dir" != "$work" ] || results+=(fsts.JOB.gz)
  move_results "${model_copy[@]}" ${space:+"--space=$space"} align "$dir" "$work" "${results[@]}"
fi

if [ "$last_pass" = alignments ]; then
  diagnose analyze_alignments.sh "$lang" "$dir"
elif [ "$stage" -le 4 ] && $generate_ali_from_lats; then
  echo "$me: taking the lattices' best paths"
  run_jobs "JOB=1:$nj" "$dir/log/generate_alignments.JOB.log" gunzip -c "$dir/lat.JOB.gz" \| \
    --allow-empty lattice-best-path --acoustic-scale="$acoustic_scale" ark:- ark:/dev/null ark:- \| \
    gzip -c ">$work/ali.JOB.gz"
  move_results align "$dir" "$work" ali.JOB.gz
fi

rm -rf "$work"
utils/summarize_warnings.pl "$dir/log" || true
echo "$me: done"
