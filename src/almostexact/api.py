"""`match`: the one verb."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from almostexact.combinations import check_combinations
from almostexact.engines.choice import choose_engine
from almostexact.estimation.diagnostics import dangers
from almostexact.options import DEFAULT_BINS, parse_options
from almostexact.pipeline import conduct, input_files, read_inputs
from almostexact.reading.hints import parse_hints
from almostexact.result import Result, warn
from almostexact.runtime.parallel import using_threads


def match(
    data: Any,
    *,
    treatment: str,
    outcome: str | None = None,
    covariates: Sequence[str] | None = None,
    id: str | None = None,
    treated: object = None,
    cluster: str | None = None,
    method: str = "dame",
    weights: Mapping[str, float] | str | None = None,
    learner: Any = "ridge",
    holdout: float | bool | str | os.PathLike[str] | Any = 0.25,
    max_loss: float = 0.25,
    max_pe_increase: float | None = None,
    exact: Sequence[str] = (),
    bins: int | Mapping[str, int | Sequence[float] | None] | None = DEFAULT_BINS,
    missing: str = "skip",
    imputations: int | None = None,
    replace: bool = True,
    min_matches: int = 1,
    screen: bool = False,
    flame_c: float | None = None,
    flame_steps: int | None = None,
    neighbors: int | None = None,
    max_steps: int | None = None,
    stop_treated: float | None = None,
    stop_control: float | None = None,
    max_seconds: float | None = None,
    seed: int = 0,
    threads: int | None = None,
    engine: str | None = None,
    memory_limit: str | int | None = None,
    sheet: str | int | None = None,
    na: Sequence[str | float] = (),
    text: Sequence[str] = (),
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    date_format: str | None = None,
) -> Result:
    """Match each unit to those of the other arm that agree with it on what matters most."""
    options, hints = parse_options(locals()), parse_hints(locals())
    check_combinations(options)
    chosen, inputs = choose_engine(data, engine, memory_limit), input_files(data, holdout)
    with using_threads(options.threads):
        if chosen != "memory":
            from almostexact.large import match_in_shards

            result = match_in_shards(chosen, data, holdout, memory_limit, options, hints, inputs)
            warn(result.to_dict()["warnings"])
            return result
        study = conduct(*read_inputs(data, holdout, options, hints), options, hints, inputs)
        warn(dangers(study, "att"))
    return Result(study)


def load(folder: str | os.PathLike[str]) -> Result:
    """Open a study that `Result.save` or `--out` wrote. It answers as the original did.

    Examples
    --------
    >>> _ = result.save(folder / "study")
    >>> ae.load(folder / "study").effect() == result.effect()
    True
    """
    from almostexact.large import LargeResult
    from almostexact.reporting.folder import open_study
    from almostexact.reporting.loading import load_study

    place = Path(folder).expanduser()
    manifest, parts = open_study(place)
    if "engine" in manifest:
        return LargeResult.from_saved(place, manifest, parts)
    return Result(load_study(place, manifest, parts))
