#!/usr/bin/env bash
# Runs the tests in a virtual environment of their own: .venv, or $KALDI_EV_VENV. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
venv=${KALDI_EV_VENV:-.venv}
tools/venv.sh "$venv" test
exec "$venv/bin/python" -m pytest --numprocesses=2 --dist=loadfile "$@"
