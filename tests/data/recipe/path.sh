# shellcheck shell=bash
export PATH=$PWD/utils:$PATH LC_ALL=C OPENBLAS_NUM_THREADS=1
