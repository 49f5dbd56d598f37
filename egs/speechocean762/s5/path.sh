# shellcheck shell=bash
# Sourced by every script and job. Cluster jobs inherit PATH alone, so where KALDI_ROOT is not set
# it is taken from the link `utils`, which run.sh makes.
if [ -z "${KALDI_ROOT:-}" ] && [ -L utils ]; then
  KALDI_ROOT=$(cd -P utils/../../../.. && pwd)
fi
export KALDI_ROOT=${KALDI_ROOT:?set KALDI_ROOT to the folder of Kaldi, as docs/install.md describes}
# In a Kaldi that is not compiled these folders have no programs, and those on your own PATH serve, such as conda-forge's.
for folder in tools/openfst/bin src/{bin,featbin,fstbin,gmmbin,latbin,lmbin,ivectorbin,online2bin,nnet3bin,chainbin}; do
  PATH=$KALDI_ROOT/$folder:$PATH
done
export PATH=$PWD/utils:$PATH LC_ALL=C OPENBLAS_NUM_THREADS=1
