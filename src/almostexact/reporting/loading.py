"""Read a saved study back. Nothing is learned or searched again, and no code is loaded."""

import importlib.util
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from almostexact.encoding.arms import Arms
from almostexact.encoding.encode import Encoded
from almostexact.encoding.levels import pivot_of
from almostexact.encoding.sample import Covariate, Sample
from almostexact.estimation.analysis import Analysis
from almostexact.estimation.run import Run
from almostexact.estimation.study import Study
from almostexact.estimation.weighting import Weighting
from almostexact.importance.learn import Importance
from almostexact.importance.loss import Loss
from almostexact.matching.groups import Groups
from almostexact.matching.membership import Agreement, Block, Listed, Membership
from almostexact.matching.packing import Layout
from almostexact.matching.profiles import collapse
from almostexact.options import Options
from almostexact.reading.hints import Hints
from almostexact.reading.table import Table, to_pandas
from almostexact.reporting import folder
from almostexact.runtime.arrays import Bools, Floats, Ints

Arrays = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class _SavedLoss(Loss):
    """What a result still needs of its loss."""

    singles: Floats

    def alone(self) -> Floats:
        return self.singles

    def scores(self, dropped: Bools) -> Ints:
        raise TypeError("A saved study keeps the losses of its sets, not the model behind them.")


def load_study(place: Path, manifest: folder.Manifest, parts: dict[str, Path]) -> Study:
    try:
        with np.load(parts["matches"], allow_pickle=False) as stored:
            return _study(manifest, parts, dict(stored))
    except (
        KeyError,
        TypeError,
        IndexError,
        AssertionError,
        OSError,
        zipfile.BadZipFile,
        pl.exceptions.PolarsError,
    ) as error:
        raise folder.damaged(place, f"its parts do not fit together ({error!r})") from error


def _tuples(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _tuples(item) for key, item in value.items()}
    return tuple(value) if isinstance(value, list) else value


def _study(manifest: folder.Manifest, parts: dict[str, Path], arrays: Arrays) -> Study:
    levels = pl.read_parquet(parts["levels"], glob=False)
    samples = [
        _sample(manifest, levels, arrays, number) for number in range(manifest["imputations"] + 1)
    ]
    completed, analyses = samples[1:] or samples, []
    each = len(manifest["runs"]) // len(completed)
    for number, sample in enumerate(completed):
        own = range(number * each, (number + 1) * each)
        runs = [_run(sample, manifest["runs"][k], _under(arrays, f"run/{k}/")) for k in own]
        analyses.append(Analysis(sample, Weighting.of_matched(runs)))
    arms = Arms(arrays["treated"], arrays["known"], tuple(manifest["arms"]), ())
    options = Options(**_tuples(manifest["options"]))
    return Study(
        options=options,
        table=_table(manifest["table"], parts, [options.id, options.cluster]),
        encoded=Encoded(samples[0], arms, arrays["included"], manifest["excluded"], ()),
        analyses=tuple(analyses),
        holdout_rows=manifest["holdout_rows"],
        notices=tuple(manifest["notices"]),
        hints=Hints(**_tuples(manifest["hints"])),
    )


def _under(arrays: Arrays, prefix: str) -> Arrays:
    return {
        name.removeprefix(prefix): values
        for name, values in arrays.items()
        if name.startswith(prefix)
    }


def _table(described: dict[str, Any], parts: dict[str, Path], roles: list[str | None]) -> Table:
    """A column in `roles` may be a level of the pandas index."""
    frame = pl.read_parquet(parts["data"], glob=False)
    table = Table(
        frame,
        described["kind"],
        described["name"],
        categorical=frozenset(described["categorical"]),
        problems=described["problems"],
        file=described["file"],
    )
    if table.kind != "pandas":
        return table
    levels = pl.read_parquet(parts["index"], glob=False)
    named = dict(zip(described["index"], levels, strict=True))
    taken = [name for name in dict.fromkeys(roles) if name and name not in frame.columns]
    table = replace(table.with_columns(named[n].alias(n) for n in taken), index=tuple(taken))
    if importlib.util.find_spec("pandas") is None:
        return replace(table, kind="polars")
    index = to_pandas(levels)
    labels = index.set_index(list(index.columns)).index.set_names(described["index"])
    return replace(table, original=frame.to_pandas().set_axis(labels))


def _sample(manifest: folder.Manifest, levels: pl.DataFrame, arrays: Arrays, number: int) -> Sample:
    own, covariates = _under(arrays, f"sample/{number}/"), []
    for j, (described, codes) in enumerate(zip(manifest["covariates"], own["codes"], strict=True)):
        labels = levels[str(j)][0]
        _require(codes.max() <= len(labels))
        gaps = bool(codes.max() == len(labels))
        cuts = arrays.get(f"cuts/{j}")
        values = own.get(f"values/{j}")
        pivot = pivot_of(arrays.get(f"sample/0/values/{j}", np.zeros(0)))
        covariates.append(
            Covariate(described["name"], labels, gaps, described["numeric"], cuts, values, pivot)
        )
    treated = arrays["treated"][arrays["included"]]
    _require(own["codes"].shape[1] == len(treated))
    return Sample(tuple(covariates), own["codes"], treated, arrays.get("outcome"))


def _require(condition: object) -> None:
    """Kernels check no bounds, so what they index with is checked here."""
    if not condition:
        raise IndexError("an index is out of range")


def _run(sample: Sample, described: dict[str, Any], arrays: Arrays) -> Run:
    errors = described["errors"] and tuple(described["errors"])
    loss = _SavedLoss(sample.names, 1, errors, arrays["alone"])
    importance = Importance(
        loss, described["source"], arrays["screened"], (), tuple(described["warnings"])
    )
    _require(arrays["order"].min() >= 0)
    layout = Layout.plan(sample.covariates, arrays["order"].tolist())
    sets = layout.sets(np.unpackbits(arrays["dropped"], axis=1, count=layout.count).view(bool))
    of_row, set_of_group = arrays["group_of_row"], arrays["set_of_group"]
    membership: Membership
    if "members" in arrays:
        cells, bounds, members = int(arrays["cells"]), arrays["bounds"], arrays["members"]
        _require(bounds.max() <= len(members) and members.max(initial=0) <= cells)
        _require(
            len(bounds) == 2 * len(set_of_group) + 1 and bounds.dtype == members.dtype == np.uint32
        )
        membership = Listed(cells, arrays["cell_of_row"], Block(0, bounds, members))
    else:
        profiles = collapse(sample, ~arrays["held"], layout)
        examples = np.zeros(len(set_of_group), np.int64)
        examples[of_row[of_row >= 0]] = profiles.of_row[of_row >= 0]
        kept = layout.kept_fields(sets)[:, set_of_group]
        membership = Agreement(profiles, profiles.keys()[:, examples] & kept, kept)
    groups = Groups(
        of_row,
        set_of_group,
        sets,
        arrays["losses"],
        arrays["scores"],
        described["stop"],
        layout,
        membership,
    )
    return Run(sample, arrays["held"], importance, groups)
