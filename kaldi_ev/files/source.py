"""A byte stream with look-ahead, and Kaldi's basic types read from it."""

import contextlib
import io
import re
import struct
import zlib
from typing import IO, NoReturn

import webencodings

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files import limits

_CHUNK = 1 << 16
_SPACE = re.compile(rb"\s")
_NOT_SPACE = re.compile(rb"\S")
_NEWLINE = re.compile(rb"\n")
_BRACKET = re.compile(rb"\]")


def to_text(raw: bytes) -> str:
    """Bytes as a string that `to_bytes` restores exactly, whatever their encoding."""
    return raw.decode("utf-8", "surrogateescape")


def to_bytes(text: str) -> bytes:
    """The UTF-8 of `text`, with any other bytes that `to_text` kept in it restored."""
    return text.encode("utf-8", "surrogateescape")


def shown(raw: bytes) -> str:
    """The first 24 of some unexpected bytes, quoted and escaped, for a message."""
    return repr(raw[:24])[1:]


class ByteSource:
    """A reader of Kaldi's basic types from `stream`, which has `size` bytes if that is known."""

    def __init__(self, stream: IO[bytes], name: str, size: int | None = None) -> None:
        self.name = name
        self.entry: str | None = None  # the key being read, for messages
        self.binary = False  # whether the object being read is in Kaldi's binary form
        self.is_file = size is not None  # neither a pipe nor gzipped, so `skip` is cheap
        self._stream = stream
        self._unread = size  # bytes of the stream that are not yet in the buffer, if known
        self._buffer = b""
        self._at = 0
        self._tape: list[bytes] | None = None
        self._tape_from = 0

    def fail(self, cause: str) -> NoReturn:
        """Raise KaldiEvError with `cause`, after the name of the source and of the current entry."""
        entry = "" if self.entry is None else f", entry '{self.entry}'"
        raise KaldiEvError(f"{self.name}{entry}: {cause}")

    def peek(self, count: int) -> bytes:
        """The next `count` bytes, or fewer at the end, without consuming them."""
        self._fill(count)
        return self._buffer[self._at : self._at + count]

    def read(self, count: int) -> bytes:
        """Consume and return exactly `count` bytes."""
        left = None if self._unread is None else self._unread + len(self._buffer) - self._at
        if left is not None and count > left:
            self.fail(f"truncated: it needs {count} more bytes, and the file holds {left}")
        data = self.peek(count)
        if len(data) < count:
            self.fail(f"truncated: it needs {count} more bytes, and the stream holds {len(data)}")
        self._at += count
        return data

    def text(self) -> str:
        """Consume all that is left as text: UTF-16 after a byte-order mark, and otherwise as `to_text` gives it."""
        with contextlib.suppress(UnicodeError):
            raw = self.read(len(self.peek(limits.MAX_TEXT_BYTES)))
            text: str = webencodings.decode(raw, "utf-8", "surrogateescape")[0]
            if "\0" not in text:
                return text
        self.fail("expected text, found a binary file, UTF-32, or UTF-16 without a byte-order mark; save it as UTF-8")

    def skip(self, count: int) -> None:
        """Consume `count` bytes, and fail if fewer are left. In a plain file it seeks, unless a tape is running."""
        beyond = count - (len(self._buffer) - self._at)
        if not self._unread or self._tape is not None or not 0 < beyond <= self._unread:
            self.read(count)
        else:
            self._stream.seek(beyond, io.SEEK_CUR)
            self._buffer, self._at, self._unread = b"", 0, self._unread - beyond

    def start_tape(self) -> None:
        """Start keeping a copy of the bytes that are consumed, for `stop_tape`."""
        self._tape, self._tape_from = [], self._at

    def stop_tape(self) -> bytes:
        """Stop keeping a copy, and return the bytes consumed since `start_tape`."""
        pieces, self._tape = self._tape or [], None
        return b"".join([*pieces, self._buffer[self._tape_from : self._at]])

    def _fill(self, count: int) -> None:
        """Read until the buffer has `count` unconsumed bytes, or the stream ends."""
        missing = count - (len(self._buffer) - self._at)
        if missing <= 0 or self._unread == 0:
            return
        if self._tape is not None:
            self._tape.append(self._buffer[self._tape_from : self._at])
            self._tape_from = 0
        pieces = [self._buffer[self._at :]]
        while missing > 0:  # piece by piece: a false header must not allocate what it claims
            try:
                piece = self._stream.read(min(max(missing, _CHUNK), 1 << 24))
            except (EOFError, zlib.error, OSError) as error:
                self.fail(f"truncated or damaged: {error}")
            if not piece:
                self._unread = 0
                break
            pieces.append(piece)
            missing -= len(piece)
            if self._unread is not None:
                self._unread = max(self._unread - len(piece), 0)
        self._buffer, self._at = b"".join(pieces), 0

    def _until(self, pattern: re.Pattern[bytes], limit: int, what: str) -> bytes:
        """Consume and return the bytes before the first match of `pattern`, or all that are left."""
        while True:
            match = pattern.search(self._buffer, self._at)
            length = (match.start() if match else len(self._buffer)) - self._at
            if length > limit:
                self.fail(f"{what} of more than {limit} bytes; is this the right file?")
            if match or self._unread == 0:
                self._at += length
                return self._buffer[self._at - length : self._at]
            self._fill(2 * length + 1)

    def at_end(self) -> bool:
        """Skip white space, and say whether nothing is left."""
        self._until(_NOT_SPACE, limits.MAX_LINE_BYTES, "white space")
        return not self.peek(1)

    def word(self) -> bytes:
        """Skip white space, and read up to the next white space, which is not consumed. Fails if no word is left."""
        if self.at_end():
            self.fail("truncated: the file ends too early")
        return self._until(_SPACE, limits.MAX_KEY_BYTES, "a key or word")

    def line(self) -> bytes:
        """Read the rest of the line, which is empty at the end of input. A newline is consumed, and not returned."""
        line = self._until(_NEWLINE, limits.MAX_LINE_BYTES, "a line")
        self.read(len(self.peek(1)))
        return line

    def bracketed(self) -> bytes:
        """Read `[ ... ]`, and return the text between the brackets."""
        if self.at_end():
            self.fail("truncated: the file ends too early")
        if self.peek(1) != b"[":
            self.fail(f"expected a matrix or vector, found {shown(self.peek(24))}")
        body = self._until(_BRACKET, limits.MAX_TEXT_BYTES, "a text matrix")[1:]
        if not self.peek(1):
            self.fail("truncated: a matrix or vector has no closing ']'")
        self.read(1)
        return body

    def detect_binary(self) -> None:
        """Set `binary` to whether Kaldi's mark of a binary object comes next, and consume that mark."""
        self.binary = self.peek(2) == b"\0B"
        if self.binary:
            self.read(2)

    def token(self) -> bytes:
        """Skip white space, read a word such as `<Topology>`, and consume the one byte of white space that ends it."""
        token = self.word()
        self.read(len(self.peek(1)))
        return token

    def expect(self, *wanted: str) -> str:
        """Read a token, which must be one of `wanted`, and return it."""
        token = self.token()
        if to_text(token) not in wanted:
            damage = "" if self.peek(1) else "truncated: "
            self.fail(f"{damage}expected {' or '.join(wanted)}, found {shown(token)}")
        return token.decode()

    def integer(self) -> int:
        """Read a 32-bit integer, binary or text."""
        if self.binary:
            size, value = struct.unpack("<bi", self.read(5))
            if size != 4:
                self.fail("expected an integer; the file is damaged or of another kind")
            return int(value)
        return self.parse_integer(self.word())

    def parse_integer(self, word: bytes) -> int:
        """The integer that `word` spells, in at most nine digits. Nothing is read."""
        if not re.fullmatch(rb"[-+]?\d{1,9}", word):
            self.fail(f"expected an integer, found {shown(word)}")
        return int(word)

    def count(self, what: str, limit: int = limits.MAX_COUNT) -> int:
        """Read an integer, which must be from 0 to `limit`. `what` names the things counted, for the message."""
        return self.within(self.integer(), what, limit)

    def within(self, value: int, what: str, limit: int) -> int:
        """Return `value`, or fail if it is not from 0 to `limit`. `what` names the things counted, for the message."""
        if not 0 <= value <= limit:
            self.fail(f"the header claims {value} {what}; the limit is {limit}")
        return value

    def real(self) -> float:
        """Read a floating-point number: text, or binary in single or double precision."""
        if self.binary:
            size = self.read(1)[0]
            if size not in (4, 8):
                self.fail("expected a number; the file is damaged or of another kind")
            return float(struct.unpack("<f" if size == 4 else "<d", self.read(size))[0])
        word = self.word()
        try:
            return float(word)
        except ValueError:
            self.fail(f"expected a number, found {shown(word)}")
