"""A file's bytes and text: the one place that decompresses, decodes and enforces limits."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import IO, Any

from p2p.config.loading import marked_encoding
from p2p.config.schema import Reading
from p2p.errors import InputError

CHUNK = 1 << 24
LONGEST_LINE = 1 << 26
# Link files shrink about tenfold. Past both of these, it is a decompression bomb.
LARGEST_RATIO = 200
RATIO_APPLIES_FROM = 1 << 28

_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\0": lzma.open}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "gb18030", "cp949"]
# At the start of a line, one would pass for a comment.
_SPREADSHEET_ERROR = re.compile(rb"#(N/A|DIV/0!|REF!|NAME\?|VALUE!|NUM!)")
_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, NotImplementedError)


@dataclass
class Source:
    path: str
    reading: Reading = field(default_factory=Reading)
    notes: list[str] = field(default_factory=list)
    # The file's name with no compression suffix, or the name of the file inside a zip.
    inner_name: str = ""
    _whole_pipe: bytes | None = None

    def error(self, line: int | None, problem: str) -> InputError:
        return InputError(f"{self.path}{f', line {line}' if line else ''}: {problem}")

    def note(self, text: str) -> None:
        if f"{self.path}: {text}" not in self.notes:
            self.notes.append(f"{self.path}: {text}")

    @contextmanager
    def _open(self) -> Iterator[tuple[IO[bytes], int]]:
        with ExitStack() as stack:
            try:
                # A pipe can be read only once, and readers look at the start of a file first.
                if self._whole_pipe is None and not os.path.isfile(self.path):
                    with open(self.path, "rb") as pipe:
                        self._whole_pipe = pipe.read(4 * RATIO_APPLIES_FROM + 1)
                if self._whole_pipe is not None and len(self._whole_pipe) > 4 * RATIO_APPLIES_FROM:
                    raise self.error(None, "more than 1 GiB from a pipe or device; save it to a file")
                file: IO[bytes] = stack.enter_context(
                    open(self.path, "rb") if self._whole_pipe is None else io.BytesIO(self._whole_pipe)  # noqa: SIM115
                )
            except OSError as error:
                raise self.error(None, str(error.strerror)) from None
            magic, size = file.read(8), file.seek(0, os.SEEK_END)
            file.seek(0)
            self.inner_name = re.sub(r"\.(gz|bz2|xz)$", "", os.path.basename(self.path).lower())
            try:
                if magic.startswith(b"PK\x03\x04"):
                    file = stack.enter_context(self._zip_member(file))
                for start, decompress in _DECOMPRESSORS.items():
                    if magic.startswith(start):
                        file = stack.enter_context(decompress(file))
                yield file, size
            except _DAMAGE as error:
                raise self.error(None, f"truncated or damaged: {error}") from None

    def _zip_member(self, file: IO[bytes]) -> IO[bytes]:
        archive = zipfile.ZipFile(file)
        names = archive.namelist()
        if "format.npy" in names:
            self.inner_name = "matrix.npz"
            file.seek(0)
            return file
        if "[Content_Types].xml" in names or "mimetype" in names:
            raise self.error(None, "a spreadsheet workbook; save the sheet as CSV")
        wanted = [name for name in names if not re.search(r"/$|__MACOSX|(^|/)(\.|readme|licen[sc]e)", name.lower())]
        if len(wanted) != 1:
            raise self.error(None, f"the zip holds {len(wanted)} files, not one; unpack the one to read")
        if archive.getinfo(wanted[0]).flag_bits & 1:
            raise self.error(None, "the zip is encrypted; unpack it first")
        self.inner_name = os.path.basename(wanted[0]).lower()
        return archive.open(wanted[0])

    def head(self, size: int = 4096) -> bytes:
        with self._open() as (file, _):
            return file.read(size)

    def blocks(self) -> Iterator[bytes]:
        """Yield the decompressed bytes."""
        with self._open() as (file, stored):
            total = 0
            while block := file.read(CHUNK):
                total += len(block)
                self.check_expansion(total, stored)
                yield block

    def buffer(self) -> io.BytesIO:
        return io.BytesIO(b"".join(self.blocks()))

    @contextmanager
    def parsing(self, what: str) -> Iterator[None]:
        """Other people's parsers raise all kinds of error on a bad file."""
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            cause = re.sub(r"^Error at \S+: ", "", " ".join(str(error).split()))[:200]
            raise self.error(None, f"not a valid {what}, or truncated: {cause or type(error).__name__}") from None

    def check_expansion(self, expanded: int, stored: int) -> None:
        if expanded > max(RATIO_APPLIES_FROM, LARGEST_RATIO * stored):
            raise self.error(None, f"expands over {LARGEST_RATIO} times, the limit; if you trust it, unpack it")

    def text(self) -> Iterator[bytes]:
        """Yield UTF-8 with LF line ends, in chunks of whole lines."""
        marked = marked_encoding(self.head())
        encoding = marked or self.reading.encoding
        blocks = self.blocks() if encoding is None else self._recoded(encoding)
        seen_utf8, code_page, done = False, None, 0
        for chunk in self._whole_lines(blocks):
            if b"\0" in chunk:
                raise self.error(self._line_at(done + chunk.index(b"\0")), "binary data, not text")
            if b"#" in chunk and (cell := _SPREADSHEET_ERROR.search(chunk)) and chunk[cell.start() - 1] == 10:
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
            yield chunk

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
        return self.head(position).count(b"\n") + 1 if position < 8 * CHUNK else 0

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
