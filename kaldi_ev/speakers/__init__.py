"""Which utterances are one speaker's, where no label says so. docs/speakers.md has the method."""
