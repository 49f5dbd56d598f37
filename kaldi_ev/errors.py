"""The one exception that bad input raises."""


class KaldiEvError(Exception):
    """A fault in the user's files or options. The message names the file and the cause."""
