"""Kaldi's files and our own: formats, specifiers and directories. No estimation happens here."""
