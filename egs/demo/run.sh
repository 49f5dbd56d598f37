#!/usr/bin/env bash
# Trains an eigenspace on a synthetic corpus, and decodes it unadapted and adapted. Needs only Python.
# The corpus, the space and the results stay in egs/demo/work.
set -euo pipefail
cd "$(dirname "$0")/../.."
venv=${KALDI_EV_VENV:-.venv}
tools/venv.sh "$venv"
exec "$venv/bin/kaldi-ev" demo "$@" egs/demo/work
