"""`match`: the one verb."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from almostexact.combinations import check_combinations
from almostexact.estimation.diagnostics import dangers
from almostexact.options import DEFAULT_BINS, parse_options
from almostexact.pipeline import conduct
from almostexact.reading.frames import read_table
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
) -> Result:
    """Match each unit to those of the other arm that agree with it on what matters most."""
    options = parse_options(locals())
    check_combinations(options)
    with using_threads(options.threads):
        table = read_table(data)
        wanted = options.holdout == "table" and options.fixed is None
        study = conduct(table, options, read_table(holdout, "the holdout") if wanted else None)
        warn(dangers(study, "att"))
    return Result(study)
