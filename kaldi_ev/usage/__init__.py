"""Command lines in Kaldi's manner: one parser and one help, for the commands and for the steps."""
