"""Sizes past which a file is taken to be damaged. docs/formats.md lists them."""

MAX_KEY_BYTES = 4096
MAX_ROWS = 10_000_000  # frames of one utterance: 27 hours
MAX_COLUMNS = 1_000_000
MAX_ELEMENTS = 1 << 30
MAX_COUNT = 1_000_000  # phones, states, pdfs, entries of one frame
MAX_LINE_BYTES = 1 << 28
MAX_TEXT_BYTES = 1 << 31
MAX_CONTEXT = 100  # delta order and window, splicing context
