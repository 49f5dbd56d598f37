"""The compiled inner loops, which are optional."""
