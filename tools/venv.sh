#!/usr/bin/env bash
# Usage: tools/venv.sh <folder> [extras]. Makes a virtual environment with this checkout installed in
# it, unless that is done already. $PYTHON chooses the interpreter.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
venv=$1 extras=${2:-}
stamp=$venv/installed-$extras
if ! cmp -s "$root/setup.cfg" "$stamp"; then
  echo "Installing kaldi_ev into $venv" >&2
  [ -x "$venv/bin/pip" ] || "${PYTHON:-python3}" -m venv "$venv"
  "$venv/bin/python" -m pip install --quiet --no-compile --editable "$root${extras:+[$extras]}"
  cp "$root/setup.cfg" "$stamp"
fi
