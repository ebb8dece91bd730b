"""From the bytes of a text file to UTF-8 with plain line ends."""

import codecs
import re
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
_UTF8_LETTER = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|\xe2[\x80-\x82][\x80-\xbf]")


def read_bounded(stream: IO[bytes], name: str) -> bytes:
    """Read a text stream, but give up on an endless line before it fills the memory."""
    chunks, unbroken = [], 0
    while chunk := stream.read(_CHUNK):
        last = max(chunk.rfind(b"\n"), chunk.rfind(b"\r", -65536))
        unbroken = unbroken + len(chunk) if last < 0 else len(chunk) - last
        if unbroken > limits.LINE:
            raise InputError(
                f"{name} has a line of over {limits.LINE:,} bytes, which is the limit. Check that it "
                "is a table with one row on each line."
            )
        chunks.append(chunk)
    return b"".join(chunks)


def to_utf8(raw: bytes, encoding: str | None, name: str) -> tuple[bytes, list[str]]:
    notices = []
    marked = next((codec for mark, codec in _MARKS if raw.startswith(mark)), None)
    if codec := marked or encoding or _unmarked_utf16(raw[:4096]):
        raw = _decode(raw, codec, name).encode()
        notices += [f"The text was read as {codec.upper()}."] * (not encoding or bool(marked))
    elif not raw.isascii():
        try:
            raw.decode()
        except UnicodeDecodeError as error:
            _refuse_binary(raw, name)
            if _UTF8_LETTER.search(raw):  # mostly UTF-8, so another reading would garble the rest
                raise _undecodable(raw, error, "UTF-8", name) from None
            raw = _decode(raw, "cp1252", name).encode()
            notices.append(
                "The text is not UTF-8, and was read as Windows-1252. If labels look wrong, name "
                f"the encoding with {option('encoding')}."
            )
    _refuse_binary(raw, name)
    while raw.startswith(codecs.BOM_UTF8):
        raw = raw[3:]
    if b"\r" in raw:
        raw = raw.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if raw.endswith((b"\n\n", b"\x1a", b"\x1a\n")):
        raw = raw.rstrip(b"\n\x1a")
    return raw, notices


def _unmarked_utf16(head: bytes) -> str | None:
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode(raw: bytes, codec: str, name: str) -> str:
    try:
        return raw.decode(codec)
    except UnicodeDecodeError as error:
        raise _undecodable(raw, error, codec.upper(), name) from None
    except UnicodeError as error:
        raise InputError(
            f"{name} is not {codec} text ({error}). Check {option('encoding')}."
        ) from None


def _undecodable(raw: bytes, error: UnicodeDecodeError, codec: str, name: str) -> InputError:
    line = raw.count(b"\n", 0, error.start) + 1
    return InputError(
        f"Line {line} of {name} is not valid {codec}. Save the file as UTF-8, or name its encoding "
        f"with {option('encoding')}."
    )


def _refuse_binary(raw: bytes, name: str) -> None:
    if (at := raw.find(b"\0")) >= 0:
        line = raw.count(b"\n", 0, at) + 1
        raise InputError(
            f"{name} is not text: line {line} has a zero byte. The formats read are CSV, TSV, "
            "Parquet, Excel, Stata, SPSS and SAS."
        )
