"""A speaker's EM loop, in batch and online."""
