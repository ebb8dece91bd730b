"""Read files of any format, which their first bytes tell, packed or not."""

import bz2
import gzip
import lzma
import re
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from io import BufferedReader
from itertools import chain, pairwise
from pathlib import Path
from typing import Any

from almostexact.errors import InputError, option
from almostexact.reading import markup, records
from almostexact.reading.decoding import Text
from almostexact.reading.delimited import read_delimited
from almostexact.reading.excel import is_workbook, read_excel
from almostexact.reading.parts import find_parts, is_several
from almostexact.reading.raw import Raw
from almostexact.reading.read_options import ReadOptions
from almostexact.reading.statistical import read_statistical

STANDARD_INPUT = "-"
_SIGNATURES = {
    b"PAR1": "parquet",
    b"ARROW1": "feather",
    b"\xff\xff\xff\xff": "feather",
    b"PK\x03\x04": "excel",
    b"\xd0\xcf\x11\xe0": "excel",
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"\0" * 12 + b"\xc2\xea\x81\x60": "sas7bdat",
    b"HEADER RECORD*": "xport",
}
_BY_ENDING = {".dta": "dta", ".por": "por"}  # old Stata files and portable SPSS have no signature
_PACKED = {
    "gzip": re.compile(rb"\x1f\x8b"),
    "bzip2": re.compile(rb"BZh\d1AY&SY"),
    "xz": re.compile(rb"\xfd7zXZ"),
    "zstd": re.compile(rb"\x28\xb5\x2f\xfd"),
}


@dataclass(frozen=True)
class Reader:
    """Reads the files that a path stands for, whole or in blocks."""

    reading: ReadOptions
    block_bytes: int | None = None  # of text. With it, the rows of a Parquet file stay on disk.
    unpack_to: Path | None = None  # a folder that outlasts the reading, for such files in archives
    in_archive: bool = False

    def read(self, path: str, inside: str = "") -> Iterator[Raw]:
        """Each table has its file's name, which for a file in an archive starts with `inside`."""
        if path == STANDARD_INPUT:
            yield from self._file(None, "standard input", alone=True)
            return
        try:
            parts, notices = find_parts(path, self.reading)
        except OSError as error:
            raise InputError(f"Cannot read {path!r}: {error.strerror or error}.") from None
        for part in parts:
            alone = len(parts) == 1 and not inside
            for raw in self._file(part.path, repr(inside + part.name), alone):
                yield replace(raw, table=raw.table.noting(*notices), keys=part.keys | raw.keys)

    def _file(self, path: Path | None, name: str, alone: bool) -> Iterator[Raw]:
        try:
            with _opened(path, name) as (stream, on_disk):
                start = stream.peek(16)
                ending = Path(re.sub(r"\.(gz|bz2|xz|zst)$", "", str(path).lower())).suffix
                marked = (kind for mark, kind in _SIGNATURES.items() if start.startswith(mark))
                kind = next(marked, _BY_ENDING.get(ending))
                if kind is None:
                    yield from self._text(stream, name, alone)
                    return
                with self._folder() as folder:
                    if on_disk is None:
                        with (on_disk := folder / "input").open("wb") as target:
                            shutil.copyfileobj(stream, target)
                    yield from self._binary(on_disk, kind, name)
        except OSError as error:
            raise InputError(f"Cannot read {name}: {error.strerror or error}.") from None

    @contextmanager
    def _folder(self) -> Iterator[Path]:
        if self.unpack_to is not None:
            yield Path(tempfile.mkdtemp(dir=self.unpack_to))
            return
        with tempfile.TemporaryDirectory() as folder:
            yield Path(folder)

    def _refuse_sheet(self, name: str) -> None:
        if self.reading.sheet is not None and not self.reading.borrowed:
            raise InputError(
                f"{option('sheet')} is for workbooks, and {name} is none. Leave it out."
            )

    def _text(self, stream: Any, name: str, alone: bool) -> Iterator[Raw]:
        text = Text(stream, self.reading.encoding, name)
        rest = text.blocks(self.block_bytes)
        first = next(rest)
        blocks = chain([first], rest)
        found: Iterator[Raw]
        if markup.START.match(first):
            found = iter([markup.read_markup(b"".join(blocks).decode(), self.reading, name)])
        elif records.START.match(first) and not self.reading.delimiter:
            self._refuse_sheet(name)
            found = records.read_json(blocks, self.reading, name)
        else:
            self._refuse_sheet(name)
            found = read_delimited(blocks, self.reading, name, alone and self.block_bytes is None)
        for raw, following in pairwise(chain(found, [None])):
            assert raw is not None
            said = () if following else text.notices
            yield replace(raw, table=replace(raw.table, notices=(*said, *raw.table.notices)))

    def _binary(self, path: Path, kind: str, name: str) -> Iterator[Raw]:
        if kind == "excel":
            if _is_archive(path):
                yield from self._archive(path, name)
            else:
                yield read_excel(path, self.reading, name)
            return
        self._refuse_sheet(name)
        if kind not in ("parquet", "feather"):
            yield read_statistical(path, kind, self.reading, name)
            return
        from almostexact.reading import columnar

        if kind == "feather":
            yield from columnar.read_feather(path, name, whole=self.block_bytes is None)
        elif self.block_bytes is None:
            yield columnar.read_parquet(path, name)
        else:
            yield columnar.scan_parquet(path, name)

    def _archive(self, path: Path, name: str) -> Iterator[Raw]:
        """A zip archive is read as a folder."""
        if self.in_archive:
            raise InputError(f"{name} is an archive within an archive. Unpack it first.")
        with self._folder() as folder, zipfile.ZipFile(path) as archive:
            if (
                sum(entry.file_size for entry in archive.infolist())
                > shutil.disk_usage(folder).free
            ):
                raise InputError(
                    f"The temporary folder has no room to unpack {name}. Set TMPDIR to a larger one."
                )
            try:
                archive.extractall(folder)
            except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError) as error:
                cause = "it has a password" if "password" in str(error) else error
                raise InputError(f"Cannot unpack {name} ({cause}). Unpack it yourself.") from None
            try:
                yield from replace(self, in_archive=True).read(str(folder), name[1:-1] + "/")
            except InputError as error:
                raise InputError(str(error).replace(f"the folder {str(folder)!r}", name)) from None


def source_name(path: str) -> str:
    """What messages call the table."""
    if path == STANDARD_INPUT:
        return "standard input"
    return repr(file_name(path))


def file_name(path: str) -> str:
    """A pattern keeps the folder that it starts in."""
    place = Path(path).expanduser()
    if is_several(path) and not place.is_dir():
        fixed = next(k for k, step in enumerate(place.parts) if re.search(r"[*?\[]", step))
        return "/".join(place.parts[max(fixed - 1, 0) :])
    return place.name or place.resolve().name


def _is_archive(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return not is_workbook(archive)
    except zipfile.BadZipFile:
        return False


@contextmanager
def _opened(path: Path | None, name: str) -> Iterator[tuple[Any, Path | None]]:
    """The unpacked bytes, and a file that holds just those if there is one."""
    with ExitStack() as stack:
        stream: Any
        if path is None:
            stream = BufferedReader(sys.stdin.buffer)
            stack.callback(stream.detach)
        else:
            stream = stack.enter_context(path.open("rb"))
        packing = next(
            (kind for kind, mark in _PACKED.items() if mark.match(stream.peek(10))), None
        )
        if packing is None:
            yield stream, path if path and path.is_file() else None
            return
        try:
            yield stack.enter_context(_unpacking(packing, stream)), None
        except (OSError, zlib.error, lzma.LZMAError, EOFError) as error:
            if getattr(error, "errno", None):
                raise
            raise InputError(
                f"{name} is a damaged {packing} file ({error}). Copy or compress it again."
            ) from None


def _unpacking(packing: str, stream: Any) -> Any:
    if packing == "zstd":
        import pyarrow as pa

        return BufferedReader(pa.CompressedInputStream(stream, "zstd"))
    openers: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
    return openers[packing](stream)
