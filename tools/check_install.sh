#!/usr/bin/env bash
# Usage: tools/check_install.sh wheel|sdist|git...
# Installs the committed tree each way into a new environment, and runs it outside the checkout.
# The wheel is installed with every dependency at its lower bound in setup.cfg, and tested there,
# if this Python is old enough to have them (3.10 or 3.11).
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
git clone --quiet "$root" clone
python=${PYTHON:-python3}
"$python" -m venv builder
builder/bin/pip install --quiet build
builder/bin/python -m build --outdir dist clone >build.log 2>&1 || { cat build.log; exit 1; }

export KALDI_EV_SHARED=${KALDI_EV_SHARED:-$root/../shared}
for kind in "$@"; do
  oldest=()
  case $kind in
    wheel)
      target=$(echo dist/*.whl)
      if "$python" -c 'import sys; sys.exit(sys.version_info >= (3, 12))'; then
        mapfile -t oldest < <(sed -n -E 's/^ +([a-z-]+)>=([0-9.]+).*/\1==\2/p' clone/setup.cfg | sort -u)
        echo "lower bounds: ${oldest[*]}"
        oldest+=(pytest hypothesis kaldi-io)
      fi
      ;;
    sdist) target=$(echo dist/*.tar.gz) ;;
    git) target=git+file://$root ;;
    *) echo "$0: '$kind' is none of wheel, sdist, git" >&2; exit 1 ;;
  esac
  "$python" -m venv "$kind"
  "$kind/bin/pip" install --quiet --no-compile "$target" ${oldest[@]+"${oldest[@]}"}
  timeout 300 "$kind/bin/kaldi-ev" demo # kaldi-decoder hangs with a kaldifst that it does not fit
  ! command -v cc >/dev/null || "$kind/bin/kaldi-ev" info | grep -E 'inner-loops (compiled|NumPy: this processor)'
  "$kind/bin/kaldi-ev" install-steps "$kind"
  PATH=$PWD/$kind/bin:$PATH "$kind/steps_ev/decode_ev.sh" --help >/dev/null
  ls "$kind"/lib/*/site-packages/kaldi_ev/py.typed >/dev/null
  if [ ${#oldest[@]} -gt 0 ]; then
    # Each dependency is met here or in the demo. The long runs on directories would only take CI's time.
    "$kind/bin/pytest" --quiet clone/tests/{files,kaldi,store,tables,methods,test_api.py,cli/test_golden.py,cli/test_directories.py} \
      -k 'not test_directories or (compare and false) or plot'
  fi
  echo "$kind: installs and runs"
done
