"""Kaldi's directories and models, and those of the Montreal Forced Aligner."""
