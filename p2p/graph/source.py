"""A file's bytes and text: the one place that opens, decodes and enforces limits."""

import codecs
import io
import os
import re
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import IO

from p2p.config.loading import marked_encoding
from p2p.config.schema import Reading
from p2p.errors import InputError
from p2p.graph.packing import DAMAGE, Packing, Unreadable, check_expansion

CHUNK = 1 << 22
LONGEST_LINE = 1 << 26
_LONGEST_PIPE = 1 << 30

_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "gb18030", "cp949"]
# At the start of a line, one would pass for a comment.
_SPREADSHEET_ERROR = re.compile(rb"(?m)^#(N/A|DIV/0!|REF!|NAME\?|VALUE!|NUM!)")


@dataclass
class Source:
    """An input, and the place for what is said about it. Of one in memory, `path` is just a name for messages."""

    path: str
    reading: Reading = field(default_factory=Reading)
    notes: list[str] = field(default_factory=list)
    # The bytes, where they are not in a file that can be read again.
    content: bytes | None = None
    # What messages call a record.
    unit: str = "line"
    # Turns chunks of whole lines into a plainer form, line for line.
    rewrite: Callable[[bytes], bytes] | None = None
    # Just these bytes of a plain file, which are whole lines. Lines then count from the first of them.
    span: tuple[int, int] | None = None

    def error(self, line: int | None, problem: str) -> InputError:
        if line and self.span:
            line += Source(self.path)._line_at(self.span[0]) - 1
        return InputError(f"{self.path}{f', {self.unit} {line}' if line else ''}: {problem}")

    def note(self, text: str) -> None:
        if f"{self.path}: {text}" not in self.notes:
            self.notes.append(f"{self.path}: {text}")

    @cached_property
    def packing(self) -> Packing:
        try:
            # A pipe can be read only once, and readers look at the start of a file first.
            if self.content is None and not os.path.isfile(self.path):
                with open(self.path, "rb") as pipe:
                    self.content = pipe.read(_LONGEST_PIPE + 1)
                if len(self.content) > _LONGEST_PIPE:
                    raise self.error(None, "more than 1 GiB from a pipe or device; save it to a file")
            with self._open_stored() as file:
                size = file.seek(0, os.SEEK_END)
        except OSError as error:
            raise self.error(None, str(error.strerror)) from None
        with self._unpacking():
            return Packing(os.path.basename(self.path), size, self._open_stored)

    def _open_stored(self) -> IO[bytes]:
        return open(self.path, "rb") if self.content is None else io.BytesIO(self.content)

    @contextmanager
    def _unpacking(self) -> Iterator[ExitStack]:
        try:
            with ExitStack() as stack:
                yield stack
        except Unreadable as error:
            raise self.error(None, str(error)) from None
        except DAMAGE as error:
            raise self.error(None, f"truncated or damaged: {error}") from None

    def head(self, size: int = 4096) -> bytes:
        with self._unpacking() as stack:
            return self.packing.open(stack).read(size)

    def blocks(self) -> Iterator[bytes]:
        """Yield the decompressed bytes."""
        with self._unpacking() as stack:
            file, total = self.packing.open(stack), 0
            length = self.span[1] - file.seek(self.span[0]) if self.span else 1 << 62
            while block := file.read(min(CHUNK, length - total)):
                total += len(block)
                check_expansion(total, self.packing.size)
                yield block

    def seekable(self) -> IO[bytes]:
        """Return the content as a file, which is in memory only if it was packed."""
        return io.BytesIO(b"".join(self.blocks())) if self.packing.layers else self._open_stored()

    @contextmanager
    def parsing(self, what: str) -> Iterator[None]:
        """Other people's parsers raise all kinds of error on a bad file."""
        try:
            yield
        except InputError:
            raise
        except Unreadable as error:
            raise self.error(None, str(error)) from None
        except Exception as error:
            cause = " ".join(str(error).split())[:200]
            raise self.error(None, f"not a valid {what}, or truncated: {cause or type(error).__name__}") from None

    def text(self) -> Iterator[bytes]:
        """Yield UTF-8 with LF line ends, in chunks of whole lines."""
        marked = marked_encoding(self.head())
        encoding = marked or self.reading.encoding
        blocks = self.blocks() if encoding is None else self._recoded(encoding)
        seen_utf8, code_page, done = False, None, 0
        for chunk in self._whole_lines(blocks):
            if b"\0" in chunk:
                raise self.error(self._line_at(done + chunk.index(b"\0")), "binary data, not text")
            if b"#" in chunk and (cell := _SPREADSHEET_ERROR.search(chunk)):
                raise self.error(self._line_at(done + cell.start()), f"{cell[0].decode()} is a spreadsheet's error")
            size = len(chunk)
            if not chunk.isascii():
                try:
                    text = chunk.decode(code_page or "utf-8")
                    seen_utf8 = code_page is None
                except UnicodeDecodeError as error:
                    if code_page or seen_utf8 or _mostly_utf8(chunk):
                        line = self._line_at(done + error.start)
                        raise self.error(line, "not in the encoding of the other lines; give --encoding") from None
                    code_page = self._guess_code_page(chunk)
                    text = chunk.decode(code_page)
                # One accented letter has two spellings, and macOS prefers the other.
                chunk = unicodedata.normalize("NFC", text.replace("\ufeff", "").replace("\xa0", " ")).encode()
            done += size
            yield self.rewrite(chunk) if self.rewrite else chunk

    def _recoded(self, encoding: str) -> Iterator[bytes]:
        try:
            for text in codecs.iterdecode(self.blocks(), encoding):
                yield text.encode()
        except UnicodeError as error:
            raise self.error(None, f"truncated, or not {encoding} text ({error}); see --encoding") from None

    def _whole_lines(self, blocks: Iterator[bytes]) -> Iterator[bytes]:
        rest = b""
        for block in blocks:
            block = rest + block
            end = block.rfind(b"\n") + 1 or block.rfind(b"\r", 0, -1) + 1
            if len(block) - end > LONGEST_LINE:
                raise self.error(None, f"has a line of over {LONGEST_LINE >> 20} MiB, the limit")
            lines, rest = block[:end], block[end:]
            if lines:
                yield _unix_line_ends(lines)
        if rest.strip(b"\x1a\r"):
            yield _unix_line_ends(rest.rstrip(b"\x1a") + b"\n")

    def _line_at(self, position: int) -> int:
        line = 1
        for block in self.blocks():
            line = line + block.count(b"\n", 0, position)
            position = position - len(block)
            if position <= 0:
                break
        return line

    def _guess_code_page(self, chunk: bytes) -> str:
        from charset_normalizer import from_bytes

        sample = b"\n".join([line for line in chunk.split(b"\n") if not line.isascii()][:2000])
        readable = [page for page in _CODE_PAGES if _decodes(chunk, page)]
        # Western text has few accented letters in a row, and too few in all for statistics.
        if "cp1252" in readable and not re.search(rb"[\x80-\xff]{4}", sample):
            guess = "cp1252"
        else:
            best = from_bytes(sample, cp_isolation=readable).best() if readable else None
            if best is None:
                raise self.error(None, "not UTF-8 text; if it is text, name its encoding with --encoding")
            guess = best.encoding
        self.note(f"not UTF-8, so read as {guess}; if names look wrong, give --encoding")
        return guess


def _mostly_utf8(chunk: bytes) -> bool:
    """Text in a code page is almost never valid UTF-8 by chance."""
    lines = [line for line in chunk.split(b"\n") if not line.isascii()]
    return 4 * sum(_decodes(line, "utf-8") for line in lines) >= len(lines)


def _decodes(chunk: bytes, encoding: str) -> bool:
    try:
        chunk.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def _unix_line_ends(lines: bytes) -> bytes:
    if b"\r" not in lines:
        return lines
    return lines.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
