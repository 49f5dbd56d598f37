#!/usr/bin/env bash
# One paper's experiment, ending with its tables and the verdicts on its claims. README.md has the protocols.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
if [ $# -ne 3 ] || [[ ! $1 =~ ^(kuhn|kwok|wang|tsao|lauri)$ ]]; then
  cat >&2 <<END
Usage: KALDI_ROOT=<kaldi> $0 <paper> <trained-recipe> <work-dir>
  kuhn, kwok         on egs/an4/s5, after its run.sh
  wang, tsao, lauri  on egs/speechocean762/s5, after its run.sh
The recipe is only read. Papers on one corpus can share a work directory, one after the other.
END
  exit 2
fi
die() {
  echo "$0: $*" >&2
  exit 1
}
paper=$1 work=$3
[ -d "${KALDI_ROOT:-}/egs/wsj/s5/steps" ] || die "set KALDI_ROOT to the folder of Kaldi, as docs/install.md describes"
python=$(command -v python3) # before path.sh can put another in front
"$python" -c 'import kaldi_ev' 2>/dev/null || die "$python lacks kaldi_ev: activate the environment that has it"
case $paper in
  kuhn | kwok) test_set=test system=tri1 stage=cut_words ;;
  *) test_set=dev system=tri2 stage=make_lattices ;;
esac
for file in "data/$test_set/feats.scp" "exp/$system/final.mdl" "exp/${system}_ali/ali.1.gz"; do
  [ -f "$2/$file" ] || die "$2 has no $file: is it the trained recipe that $paper needs?"
done
recipe=$(cd "$2" && pwd -P)
KALDI_ROOT=$(cd "$KALDI_ROOT" && pwd)

mkdir -p "$work"
cd "$work"
if [ "$(readlink given)" != "$recipe" ]; then
  [ -z "$(ls -A)" ] || die "$work is not empty, and is not an earlier run's on $2"
  ln -s "$recipe" given
fi
if [ ! -f path.sh ]; then
  [ ! -d given/mfcc ] || ln -sfn given/mfcc . # scp files may name it by a relative path
  ln -sfn "$KALDI_ROOT"/egs/wsj/s5/{steps,utils} .
  mkdir -p data exp
  cp -RL given/data/{train,"$test_set",lang} data # Kaldi's scripts write into these
  chmod -R u+w data
  cp "$here/../an4/s5/path.sh" .
fi
. ./path.sh
[ $system != tri2 ] || [ -f exp/graph/HCLG.fst ] || utils/mkgraph.sh data/lang given/exp/tri2 exp/graph >&2
if [ ! -f exp/$stage.done ]; then
  "$here/local/$stage.sh" >&2
  touch exp/$stage.done
fi
"$python" "$here/local/experiment.py" "$paper" "$paper.json"
