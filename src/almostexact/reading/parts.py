"""Find the files that a path stands for: one, those in a folder, or those that fit a pattern."""

import glob
import json
import re
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from urllib.parse import unquote

from almostexact.errors import InputError, listing, suggestion
from almostexact.reading.read_options import ReadOptions, fold

_ENDING = re.compile(
    r"(?i)\.(csv|tsv|txt|tab|psv|dat|json|jsonl|ndjson|parquet|parq|pq|feather|arrows?|ipc|xls[xmb]?"
    r"|ods|dta|z?sav|por|sas7bdat|xpt|zip)(\.(gz|bz2|xz|zst))?$|^part-[^.]*(\.gz)?$|^[\d_]+$"
)
_DESCRIBES = re.compile(r"(?i)read_?me|code_?book|dictionary|licen[cs]e|manifest|metadata|citation")
_SAVED = re.compile(
    r"(study|summary)\.json|(units|groups|matched_on)\.(csv|parquet)|[\w-]+-[0-9a-f]{16}\.parquet"
)
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
# These formats keep the files that they have replaced. A log, and what in it shows that.
_VERSIONED = (
    ("Delta", "_delta_log/*.json", rb'"remove"\s*:|"deletionVector"\s*:'),
    ("Delta", "_delta_log/_last_checkpoint", rb""),
    ("Iceberg", "metadata/*.metadata.json", rb'"operation"\s*:\s*"(overwrite|delete|replace)"'),
    ("Hudi", ".hoodie/**/*commit", rb'"prevCommit"\s*:\s*"\d'),
)


@dataclass(frozen=True)
class Part:
    path: Path
    name: str  # below the folder that was named
    keys: dict[str, str | None]  # from folders such as site=A


def is_several(path: str) -> bool:
    place = Path(path).expanduser()
    return place.is_dir() or (not place.exists() and glob.has_magic(path))


def find_parts(path: str, reading: ReadOptions) -> tuple[list[Part], list[str]]:
    """In order of name, and notices about files that were passed over."""
    place = Path(path).expanduser()
    if not is_several(path):
        if not place.exists():
            raise _no_file(path, place)
        return [Part(place, place.name, _named_keys(place.parent, reading))], []
    if place.is_dir():
        root, found = place, _within(place)
    else:
        root = Path(*takewhile(lambda step: not glob.has_magic(step), place.parts))
        matches = map(Path, glob.glob(str(place), recursive=True))
        found = [file for hit in matches for file in (_within(hit) if hit.is_dir() else [hit])]
    _refuse_versioned(root, path)
    names = {file: file.relative_to(root) for file in sorted(set(found), key=str)}
    files = [file for file in names if file.stat().st_size and not _is_saved_study(file)]
    visible = [file for file in files if not any(map(_is_hidden, names[file].parts))]
    chosen = visible if visible or place.is_dir() else files
    chosen = [file for file in chosen if not _DESCRIBES.search(file.name)] or chosen
    if place.is_dir():
        chosen = [file for file in chosen if _is_parquet(file)] or chosen
    if not chosen:
        where = "in the folder" if place.is_dir() else "that fits the pattern"
        raise InputError(f"There is no file of data {where} {path!r}. Check the path.")
    above = _named_keys(root, reading)
    parts = [Part(f, names[f].as_posix(), above | _keys(names[f].parent)) for f in chosen]
    passed = [names[file].as_posix() for file in sorted(set(files) - set(chosen))]
    return parts, [f"Not read, as no part of the table: {listing(passed, 5)}."] if passed else []


def _within(folder: Path) -> list[Path]:
    inside = glob.glob(str(Path(glob.escape(str(folder))) / "**" / "*"), recursive=True)
    return [file for file in map(Path, inside) if _ENDING.search(file.name) and file.is_file()]


def _is_hidden(step: str) -> bool:
    """What Spark, Hive, macOS and Excel leave beside the data."""
    return step.startswith(("_", ".", "~$")) and "=" not in step


def _is_saved_study(file: Path) -> bool:
    """Of the names that a user's file might have too, the study lists those that are its own."""
    manifest = file.with_name("study.json")
    if not manifest.is_file():
        return False
    return bool(_SAVED.fullmatch(file.name)) or file.name in _exports(manifest)


def _exports(manifest: Path) -> list[str]:
    try:
        return list(json.loads(manifest.read_bytes())["exports"])
    except (OSError, ValueError, KeyError, TypeError):
        return []


def _is_parquet(file: Path) -> bool:
    with file.open("rb") as stream:
        return stream.read(4) == b"PAR1" or file.suffix == ".parquet"


def _keys(folders: Path) -> dict[str, str | None]:
    pairs = (step.partition("=") for step in folders.parts)
    return {
        unquote(key): None if value in ("", _HIVE_NULL) else unquote(value)
        for key, sign, value in pairs
        if key and sign
    }


def _named_keys(folders: Path, reading: ReadOptions) -> dict[str, str | None]:
    """The folders that lead to the data are no partitions of it, unless an option names one."""
    return {k: value for k, value in _keys(folders).items() if fold(k) in map(fold, reading.named)}


def _refuse_versioned(root: Path, path: str) -> None:
    for kind, logs, change in _VERSIONED:
        if any(log.is_file() and re.search(change, log.read_bytes()) for log in root.glob(logs)):
            raise InputError(
                f"{path!r} is a table in the {kind} format whose folder may still hold rows that were "
                "changed or deleted. Open it with DuckDB or Spark, and pass that table."
            )


def _no_file(path: str, file: Path) -> InputError:
    beside = [other.name for other in file.parent.iterdir()] if file.parent.is_dir() else []
    hint = suggestion(file.name, beside)
    return InputError(
        f"There is no file {path!r}. {hint if hint.endswith('?') else 'Check the path.'}"
    )
