"""Kaldi's tables: specifiers, archives, and the matrices and posteriors in them."""
