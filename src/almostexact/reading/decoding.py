"""From the bytes of a text file to UTF-8 with plain line ends."""

import codecs
import re
from collections.abc import Iterator
from itertools import chain
from typing import IO

from almostexact import limits
from almostexact.errors import InputError, option

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CHUNK = 1 << 22
_DOCUMENT = re.compile(rb"(\xef\xbb\xbf)?\s*[<\[{]")
_UTF8_LETTER = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|\xe2[\x80-\x82][\x80-\xbf]")


class Text:
    """A text file as blocks of whole lines. `notices` is complete once all have been read."""

    def __init__(self, stream: IO[bytes], encoding: str | None, name: str) -> None:
        self._stream, self._encoding, self._name = stream, encoding, name
        self._lines = 0  # before the block at hand
        self._guess: str | None = None  # the encoding of an unmarked file, once a letter shows it
        self.notices: list[str] = []

    def blocks(self, size: int | None) -> Iterator[bytes]:
        """Of about `size` bytes. Without a size, the whole file is one block."""
        for block, last in _whole_lines(
            self._recoded(min(size or _CHUNK, _CHUNK)), size, self._name
        ):
            block = self._as_utf8(block)
            self._refuse_binary(block)
            while block.startswith(codecs.BOM_UTF8):
                block = block[3:]
            if b"\r" in block:
                block = (
                    block.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
                )
            if last and block.endswith((b"\n\n", b"\x1a", b"\x1a\n")):
                block = block.rstrip(b"\n\x1a")
            yield block
            if not last:
                self._lines += block.count(b"\n")

    def _recoded(self, size: int) -> Iterator[bytes]:
        """The bytes, in UTF-8 if their encoding is known from the start."""
        head = self._stream.read(max(size, 4096))
        chunks = chain([head], iter(lambda: self._stream.read(size), b""))
        marked = next((codec for mark, codec in _MARKS if head.startswith(mark)), None)
        codec = marked or self._encoding or _unmarked_utf16(head[:4096])
        if codec is None:
            yield from chunks
            return
        self._guess = "utf-8"
        if marked or not self._encoding:
            self.notices.append(f"The text was read as {codec.upper()}.")
        decoder, lines = codecs.getincrementaldecoder(codec)(), 0
        try:
            for chunk in chain(chunks, [b""]):
                text = decoder.decode(chunk, final=not chunk)
                lines += text.count("\n")
                yield text.encode()
        except UnicodeDecodeError as error:
            raise self._undecodable(error, lines, codec) from None
        except UnicodeError as error:
            raise InputError(
                f"{self._name} is not {codec} text ({error}). Check {option('encoding')}."
            ) from None

    def _as_utf8(self, block: bytes) -> bytes:
        if block.isascii():
            return block
        try:
            block.decode()
        except UnicodeDecodeError as error:
            self._refuse_binary(block)
            # In a file that is mostly UTF-8, another reading would garble the rest.
            if self._guess == "utf-8" or _UTF8_LETTER.search(block):
                raise self._undecodable(error, self._lines, "utf-8") from None
            return self._from_windows(block)
        if self._guess == "cp1252":
            raise InputError(f"{self._name} mixes UTF-8 with another encoding. Save it as UTF-8.")
        self._guess = "utf-8"
        return block

    def _from_windows(self, block: bytes) -> bytes:
        if self._guess is None:
            self._guess = "cp1252"
            self.notices.append(
                "The text is not UTF-8, and was read as Windows-1252. If labels look wrong, name "
                f"the encoding with {option('encoding')}."
            )
        try:
            return block.decode("cp1252").encode()
        except UnicodeDecodeError as error:
            raise self._undecodable(error, self._lines, "cp1252") from None

    def _undecodable(self, error: UnicodeDecodeError, before: int, codec: str) -> InputError:
        line = before + error.object.count(b"\n", 0, error.start) + 1
        return InputError(
            f"Line {line} of {self._name} is not valid {codec.upper()}. Save the file as UTF-8, or "
            f"name its encoding with {option('encoding')}."
        )

    def _refuse_binary(self, block: bytes) -> None:
        if (at := block.find(b"\0")) >= 0:
            line = self._lines + block.count(b"\n", 0, at) + 1
            raise InputError(
                f"{self._name} is not text: line {line} has a zero byte. The formats read are CSV, "
                "TSV, JSON, Parquet, Feather, Excel, Stata, SPSS and SAS."
            )


def _whole_lines(
    chunks: Iterator[bytes], size: int | None, name: str
) -> Iterator[tuple[bytes, bool]]:
    """Blocks, and whether each is the last. An endless line is refused before it fills the memory."""
    waiting: list[bytes] = []
    unbroken, is_document = 0, None
    for chunk in filter(None, chunks):
        if is_document is None:  # JSON and HTML are often one long line
            is_document = bool(_DOCUMENT.match(chunk))
        if (
            size
            and unbroken < len(waiting[-1] if waiting else b"")
            and sum(map(len, waiting)) >= size
        ):
            block = b"".join(waiting)
            # A line end is whole only where something else follows it.
            body = block.rstrip(b"\r\n\x1a")
            end = max(body.rfind(b"\n"), body.rfind(b"\r")) + 1
            if end:
                yield block[:end], False
            waiting = [block[end:]]
        last = max(chunk.rfind(b"\n"), chunk.rfind(b"\r", -65536))
        unbroken = unbroken + len(chunk) if last < 0 else len(chunk) - last - 1
        if unbroken > limits.LINE and not is_document:
            raise InputError(
                f"{name} has a line of over {limits.LINE:,} bytes, which is the limit. Check that it "
                "is a table with one row on each line."
            )
        waiting.append(chunk)
    yield b"".join(waiting), True


def _unmarked_utf16(head: bytes) -> str | None:
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
