"""The folder of a saved study: which files are ours, and how one study replaces another.

docs/saved-studies.md has the format. The files that `load` reads are named for their contents,
so a new study never touches an old one's. Replacing `study.json` switches from one to the other.
"""

import hashlib
import json
import os
import re
import shutil
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from almostexact import __version__
from almostexact.errors import InputError, listing
from almostexact.reading.stamps import sha256
from almostexact.runtime.disk import writing_to
from almostexact.runtime.locks import locked
from almostexact.runtime.writing import STAGING, flush, staging_name

FORMAT, MANIFEST = "almostexact study", "study.json"
VERSION = 3  # the newest
ENGINE_TABLES = ("units", "groups", "matched_on")
_SUMMARIES = ("summary.json", "report.html")
EXPORTS = {  # the files for people and other programs, by back end
    "memory": ("units.csv", "groups.csv", *_SUMMARIES),
    "duckdb": (*(f"{name}.parquet" for name in ENGINE_TABLES), *_SUMMARIES),
    "spark": _SUMMARIES,
}
_PART = re.compile(
    r"(arm\d+-)?(data|index|levels|matches|rows|balance|sample|models|predictions(_\d+)?|arms|common)"
    r"-[0-9a-f]{16}\.(parquet|npz)"
)
_ARM = re.compile(r"^arm\d+-")
_FURTHER = re.compile(
    r"(arm\d+-)?(balance|weights|table1|effects|methods|references|provenance|figure-\w+)\.[a-z]+"
)

Manifest = dict[str, Any]


def arm_prefix(place: int) -> str:
    """Of the files of one among several arms."""
    return f"arm{place + 1}-"


def exports_of(engine: str, arms: int = 0) -> list[str]:
    tables = [name for name in EXPORTS[engine] if name not in _SUMMARIES]
    return [
        *([arm_prefix(k) + name for k in range(arms) for name in tables] or tables),
        *_SUMMARIES,
    ]


def _seal(manifest: Manifest) -> str:
    content = {key: value for key, value in manifest.items() if key != "sha256"}
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _our_manifest(folder: Path) -> Manifest | None:
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
    except (OSError, ValueError):
        return None
    return manifest if isinstance(manifest, dict) and manifest.get("format") == FORMAT else None


def check_destination(folder: Path, inputs: Sequence[Path], exports: Sequence[str]) -> None:
    """Refuse a place where saving would overwrite the input or a file that we did not write."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{str(folder)!r} is a file. Name a folder to save the study in.")
    manifest = _our_manifest(folder)
    if manifest and manifest.get("version") not in range(1, VERSION + 1):
        raise InputError(
            f"{str(folder)!r} holds a study in another version's format. Choose another folder."
        )
    for source in inputs:
        ours = source.name in (MANIFEST, *exports) or _PART.fullmatch(source.name)
        if ours and source.exists() and folder.exists() and source.parent.samefile(folder):
            raise InputError(
                f"Saving in {str(folder)!r} would overwrite the input, {source.name}. Choose "
                "another folder."
            )
    owned = [MANIFEST, *manifest.get("exports", ())] if manifest else []
    taken = [
        name
        for name in (MANIFEST, *exports)
        if os.path.lexists(folder / name) and name not in owned
    ]
    if taken:
        raise InputError(
            f"Saving in {str(folder)!r} would overwrite {listing(taken)}, which "
            f"{'is' if len(taken) == 1 else 'are'} no part of a saved study. Move that away, or choose "
            "another folder."
        )


def save(
    folder: Path,
    inputs: Sequence[Path],
    write: Callable[[Path, Path], Manifest],
    exports: Sequence[str],
) -> list[str]:
    """`write` fills a staging folder with the exports and the parts, and describes the study.

    It fills a second folder with further exports. One of those gives way to a file of the user's that
    has its name, and such names are returned.
    """
    with writing_to(folder), _held(folder):
        check_destination(folder, inputs, exports)
        earlier = _our_manifest(folder) or {}
        staging = folder / staging_name()
        (further := staging / "further").mkdir(parents=True)
        try:
            manifest = {"format": FORMAT, "written_by": __version__, **write(staging, further)}
            names = sorted(path.name for path in further.iterdir())
            kept = [name for name in names if _is_users(folder / name, earlier, inputs)]
            free = [name for name in names if name not in kept]
            for name in free:
                (further / name).rename(staging / name)
            shutil.rmtree(further)
            exports = [*exports, *free]
            _switch(staging, folder, manifest | {"exports": exports}, earlier, inputs)
        except FileNotFoundError:
            if staging.exists():
                raise
            raise InputError(
                f"Another run saved to {str(folder)!r} at the same time, and this drive cannot make "
                "one wait for the other. Save again, or give each run a folder of its own."
            ) from None
        finally:
            shutil.rmtree(staging, ignore_errors=True)
    return kept


def _is_users(path: Path, earlier: Manifest, inputs: Sequence[Path]) -> bool:
    ours = path.name in earlier.get("exports", ()) and path.resolve() not in inputs
    return os.path.lexists(path) and not ours


def _switch(
    staging: Path, folder: Path, manifest: Manifest, earlier: Manifest, inputs: Sequence[Path]
) -> None:
    """Move the new study in, and remove what is left of the earlier one."""
    exports = manifest["exports"]
    parts = {own.stem: _rename(own) for own in sorted(staging.iterdir()) if own.name not in exports}
    manifest = json.loads(json.dumps(manifest | {"parts": parts}))
    sealed = json.dumps(manifest | {"sha256": _seal(manifest)}, indent=1)
    (staging / MANIFEST).write_text(sealed, "utf-8")
    for path in staging.iterdir():
        flush(path)
    current = [*(part["file"] for part in parts.values()), MANIFEST, *exports]
    for name in current:
        os.replace(staging / name, folder / name)
    known = {*EXPORTS["memory"], *EXPORTS["duckdb"]}
    old = {own["file"] for own in earlier.get("parts", {}).values() if _PART.fullmatch(own["file"])}
    old |= {
        name
        for name in earlier.get("exports", ())
        if _ARM.sub("", name) in known or _FURTHER.fullmatch(name)
    }
    for path in folder.iterdir():
        if path.name in old.difference(current) and path.resolve() not in inputs:
            path.unlink()
        elif path.name.startswith(STAGING):  # this run's, or left by one that was killed
            shutil.rmtree(path, ignore_errors=True)


def _held(folder: Path) -> AbstractContextManager[None]:
    """The folder, made if need be, and kept from other saves until this one ends."""
    if folder.is_dir() or not os.path.lexists(folder):
        folder.mkdir(parents=True, exist_ok=True)
    return locked(folder)


def _rename(part: Path) -> dict[str, str]:
    digest = sha256(part)
    return {
        "file": part.rename(part.with_stem(f"{part.stem}-{digest[:16]}")).name,
        "sha256": digest,
    }


def damaged(folder: Path, cause: str) -> InputError:
    return InputError(
        f"The study in {str(folder)!r} is damaged: {cause}. Restore it from a copy, or match again."
    )


def open_study(folder: Path) -> tuple[Manifest, dict[str, Path]]:
    """The manifest and the parts' paths, all checked."""
    if not (folder / MANIFEST).is_file():
        raise InputError(
            f"There is no saved study in {str(folder)!r}: it has no {MANIFEST}. Check the path."
        )
    manifest = _our_manifest(folder)
    if manifest is None or not isinstance(manifest.get("version"), int):
        raise damaged(folder, f"{MANIFEST} cannot be read")
    if manifest["version"] > VERSION:
        raise InputError(
            f"The study in {str(folder)!r} has format version {manifest['version']}, which is "
            f"newer than this release reads ({VERSION}). Upgrade almostexact."
        )
    if manifest.get("sha256") != _seal(manifest):
        raise damaged(folder, f"{MANIFEST} was changed")
    parts = {}
    for role, part in manifest["parts"].items():
        path = parts[role] = folder / part["file"]
        if not _PART.fullmatch(part["file"]) or not path.is_file():
            raise damaged(folder, f"{part['file']} is missing")
        if sha256(path) != part["sha256"]:
            raise damaged(folder, f"{part['file']} was changed")
    return manifest, parts
