"""Compressed files and archives: getting at the one file inside, and noticing damage."""

import bz2
import gzip
import io
import lzma
import os
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from contextlib import ExitStack
from typing import IO, Any

DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError, NotImplementedError)
# Link files shrink about tenfold. Past both of these, it is a decompression bomb.
LARGEST_RATIO = 200
RATIO_APPLIES_FROM = 1 << 28

_BLOCK = 1 << 20
_MOST_LAYERS = 3
_BESIDE_THE_DATA = re.compile(r"/$|__macosx|(^|/)(\.[^/]*$|readme|licen[sc]e)")


class Unreadable(Exception):
    """A sound file that we cannot take. The message says why."""


def check_expansion(expanded: int, stored: int) -> None:
    if expanded > max(RATIO_APPLIES_FROM, LARGEST_RATIO * stored):
        raise Unreadable(f"expands over {LARGEST_RATIO} times, the limit; if you trust it, unpack it")


class _Streams(io.RawIOBase):
    """Compressed streams, one after another. Python's own files take a damaged later stream for the end."""

    def __init__(self, file: IO[bytes], new_decompressor: Callable[[], Any]) -> None:
        self.file = file
        self.new_decompressor = new_decompressor
        self.decompressor = new_decompressor()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = b""
        while not data:
            packed = b""
            if self.decompressor.eof:
                # Zeros may pad a stream.
                packed = self.decompressor.unused_data.lstrip(b"\0")
                while not packed and (block := self.file.read(_BLOCK)):
                    packed = block.lstrip(b"\0")
                if not packed:
                    return 0
                self.decompressor = self.new_decompressor()
            elif self.decompressor.needs_input and not (packed := self.file.read(_BLOCK)):
                raise EOFError("it ends inside a compressed stream")
            data = self.decompressor.decompress(packed, len(buffer))
        buffer[: len(data)] = data
        return len(data)


def _through_arrow(file: IO[bytes], codec: str) -> Any:
    import pyarrow as pa

    return pa.CompressedInputStream(pa.PythonFile(file, "r"), codec)


_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": lambda file: io.BufferedReader(_Streams(file, bz2.BZ2Decompressor)),
    rb"\xfd7zXZ\0": lambda file: io.BufferedReader(_Streams(file, lzma.LZMADecompressor)),
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": lambda file: _through_arrow(file, "zstd"),
    rb"\x04\x22\x4d\x18": lambda file: _through_arrow(file, "lz4"),
}

Layer = Callable[[IO[bytes]], IO[bytes]]


class Packing:
    """The layers around a file's content, from the outside in."""

    def __init__(self, name: str, size: int, open_stored: Callable[[], IO[bytes]]) -> None:
        self.inner_name = name.lower()
        self.size = size
        self.open_stored = open_stored
        self.layers: list[Layer] = []
        while len(self.layers) < _MOST_LAYERS and (layer := self._next_layer()):
            self.layers.append(layer)

    def open(self, stack: ExitStack) -> IO[bytes]:
        file = stack.enter_context(self.open_stored())
        for layer in self.layers:
            file = stack.enter_context(layer(file))
        return file

    def _next_layer(self) -> Layer | None:
        with ExitStack() as stack:
            head = self.open(stack).read(512)
            for magic, decompress in _DECOMPRESSORS.items():
                if re.match(magic, head):
                    self.inner_name = re.sub(r"\.(gz|bz2|xz|zstd?|lz4)$", "", self.inner_name)
                    return decompress
            if head.startswith(b"PK\x03\x04") and not self.layers:
                return self._zip_layer(zipfile.ZipFile(self.open(stack)))
            if head[257:263] in (b"ustar\0", b"ustar ") and b"\0" in head[:257]:
                return self._tar_layer(self.open(stack))
        return None

    def _zip_layer(self, archive: zipfile.ZipFile) -> Layer | None:
        names = archive.namelist()
        # These formats are zips themselves, and have their own readers.
        for member, name in (("format.npy", "matrix.npz"), ("xl/workbook.xml", "book.xlsx"), ("mimetype", "book.xlsx")):
            if member in names:
                check_expansion(sum(entry.file_size for entry in archive.infolist()), self.size)
                self.inner_name = name
                return None
        chosen = self._choose(names, "zip")
        if archive.getinfo(chosen).flag_bits & 1:
            raise Unreadable("the zip is encrypted; unpack it first")
        return lambda file: zipfile.ZipFile(file).open(chosen)

    def _tar_layer(self, whole: IO[bytes]) -> Layer:
        names = []
        with tarfile.open(fileobj=whole, mode="r|") as archive:
            for member in archive:
                check_expansion(member.offset_data + member.size, self.size)
                if member.isfile():
                    names.append(member.name)
        # The checksum of a compressed tar comes after its last file.
        rest = 0
        while block := whole.read(_BLOCK):
            rest += len(block)
            check_expansion(rest, self.size)
        chosen = self._choose(names, "tar")

        def open_member(file: IO[bytes]) -> Any:
            archive = tarfile.open(fileobj=file, mode="r|")  # noqa: SIM115
            return archive.extractfile(next(member for member in archive if member.name == chosen))

        return open_member

    def _choose(self, names: list[str], kind: str) -> str:
        wanted = [name for name in names if not _BESIDE_THE_DATA.search(name.lower())]
        # SuiteSparse and KONECT ship more about the graph beside it.
        main = [name for name in wanted if re.search(r"(^|/)([^/]+)/(\2\.mtx|out\.[^/]+)$", name)]
        wanted = main if len(main) == 1 else wanted
        if len(wanted) != 1:
            raise Unreadable(f"the {kind} holds {len(wanted)} files, not one; unpack the one to read")
        self.inner_name = os.path.basename(wanted[0]).lower()
        return wanted[0]
