"""One file a method. Each turns a speaker's statistics and the voice so far into a new voice."""
