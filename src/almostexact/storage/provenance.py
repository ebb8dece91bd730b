"""What a study was made from, and with: the input's hash, the options and the versions."""

import platform
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

from almostexact import __version__
from almostexact.comparisons import Comparisons
from almostexact.reading.stamps import sha256
from almostexact.study import Study

_LIBRARIES = (
    "numpy",
    "scipy",
    "polars",
    "pyarrow",
    "numba",
    "scikit-learn",
    "highspy",
    "pyreadstat",
)
_OF_ENGINE = {"duckdb": ("duckdb",), "spark": ("pyspark",)}


def provenance(
    whole: Study | Comparisons, options: Mapping[str, Any], staging: Path
) -> dict[str, Any]:
    """A study that was loaded keeps its own. A table that came from no file is known by its copy."""
    source = (whole if isinstance(whole, Study) else whole.studies[0]).source
    inputs: list[dict[str, Any]] = [
        {"role": own.role, "file": own.name, "bytes": own.size, "sha256": own.digest()}
        for own in source.files
    ]
    if not any(own["role"] == "data" and own["sha256"] for own in inputs):
        inputs += [
            {"role": "saved copy of the data", "bytes": path.stat().st_size, "sha256": sha256(path)}
            for path in staging.glob("*data.parquet")
        ]
    names = (*_LIBRARIES, *_OF_ENGINE.get(whole.engine, ()))
    versions = {"almostexact": __version__, "python": platform.python_version()}
    versions |= {name: _version(name) for name in names}
    return {"inputs": inputs, "options": options, "versions": versions, **(source.provenance or {})}


def _version(name: str) -> str:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:  # a platform may ship it under another name
        return "unknown"
