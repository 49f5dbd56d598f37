"""The one exception that bad input raises."""


class KaldiEvError(Exception):
    """A fault in the user's files or options. The message names the file and the cause."""


EXPECTED = KaldiEvError, OSError, MemoryError  # for these the user gets a message, and no traceback


def cause_of(error: Exception) -> str:
    """The message for one of the `EXPECTED` errors."""
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror or str(error)
    return "out of memory" if isinstance(error, MemoryError) else str(error)
