"""`match`: the one verb."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec

from almostexact.options import DEFAULT_BINS, EngineOptions, Options, split_outcomes, with_implied
from almostexact.options.declaration import parse
from almostexact.pipeline import run_study
from almostexact.reading.read_options import ReadOptions
from almostexact.result import Result, warn
from almostexact.result_of_arms import result_of
from almostexact.runtime.forking import require_thread_pool
from almostexact.runtime.parallel import using_threads

Arguments = ParamSpec("Arguments")


def _with_implied_options(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Only out here can an option that was given be told from its default."""

    @wraps(function)
    def filled(*positional: Arguments.args, **given: Arguments.kwargs) -> Result:
        result = function(*positional, **with_implied(given))
        warn(result._warnings("att"))
        return result

    return filled


@_with_implied_options
def match(
    data: Any,
    *,
    treatment: str,
    outcome: str | Sequence[str] | None = None,
    event: str | Mapping[str, str] | None = None,
    horizon: float | None = None,
    covariates: Sequence[str] | None = None,
    id: str | None = None,
    treated: object = None,
    control: object = None,
    cluster: str | None = None,
    survey_weights: str | None = None,
    survey_strata: str | None = None,
    design: str = "paper",
    propensity: int | str | None = None,
    balance: bool = False,
    outcome_model: Any = "linear",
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
    ratio: int | None = None,
    caliper: float | Mapping[str, float] | None = None,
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
    """Match each unit to those of the other arm that agree with it on what matters most.

    Parameters
    ----------
    data : table or path
        A pandas, polars or Arrow table; a DuckDB relation; a Spark DataFrame; or the path of a
        CSV, JSON, Parquet, Feather, Excel, Stata, SPSS or SAS file, or of a folder or pattern of
        them. It is never changed.
    treatment, outcome : column names
        Rows that lack either are excluded. With fixed `weights` the outcome is optional. One set of
        groups serves a list of outcomes, and a row that lacks one is left out of that estimate alone.
    event : column name, or {outcome: column name}, optional
        The outcome is then a time: that of an event where this is 1, and censored where it is 0.
    horizon : float, optional
        The time up to which risk and mean survival are taken, unless `effect` is given another.
        Default: a round time at which a quarter of each arm is still followed.
    covariates : column names, optional
        Default: those in `weights`, or else all other columns but identifiers.
    id : column name, optional
        Names the units. It may be a level of a pandas index, as may `cluster`.
    treated : value, optional
        The treated label, where it is not evident. All other labels are controls.
    control : value, optional
        The reference arm. Each other arm is compared with it, or with `treated`, that one alone.
    cluster : column name, optional
        Makes intervals robust to dependence within these clusters: in a survey, its sampling units.
    survey_weights, survey_strata : column names, optional
        A survey's sampling weights, for effects in its population, and its strata.
    design : "paper" (default) or "balanced"
        "balanced" suits a study with many covariates, and matches every row. It sets `propensity=10`,
        `balance=True`, `outcome_model="flexible"`, `learner="flexible"`, `holdout=False` and
        `max_loss=1`. Any of those that you give overrides it.
    propensity : number of strata or column name, optional
        Match exactly on strata of the chance of treatment. A column holds your own score, which is
        cut into 10 strata.
    balance : bool, default False
        Calibrate the weights, so that the arms' means agree on every covariate.
    outcome_model : "linear" (default), "flexible" or a scikit-learn regressor
        The model that corrects the estimate for what differences remain.
    method : "dame" (default), "flame", "hybrid", "malts" or "dame-malts"
    weights : {covariate: weight} or "permutation", optional
        Fixed importance: given, or learned once from the learner.
    learner : "ridge" (default), "boosting", "flexible" or a scikit-learn estimator
        The model of the outcome that importance is learned from.
    holdout : share, table, path, "crossfit" or False, default 0.25
        The rows that importance is learned on. A share is split off within each arm, up to 25,000
        rows of each, and is never matched. "crossfit" rotates it and pools the results. False
        learns on the matched rows themselves.
    max_loss : float, default 0.25
        The largest share of importance that a match may give up. 0 is exact matching.
    max_pe_increase : float, optional
        The paper's rule, as a second limit: the share by which prediction error may rise.
    exact : column names
        Covariates that are never dropped.
    bins : count, None, or {column: count, edges or None}, default 5
        Quantile bins for numeric columns of over 10 values. A bin includes its lower edge.
        The edges of a column of dates are dates.
    missing : "skip" (default), "drop" or "impute"
        For a missing covariate: match on the others, exclude the row, or impute it.
    imputations : int, default 5
    ratio : int, optional
        Make disjoint sets of one treated unit and up to this many controls, of least total loss.
    caliper : float or {column: width}, optional
        With `ratio`, the most that a pair may differ: in standard deviations of the propensity's
        logit, or in each column's own units.
    replace : bool, default True, or False with `ratio`
        Whether a unit may serve in several groups.
    min_matches : int, default 1
        The units of the other arm that a group needs.
    screen : bool, default False
        Set aside covariates that the holdout cannot tell from noise.
    flame_c : float, default 0.01, or 0 with given weights
        FLAME drops the covariate with the best `flame_c * balancing factor - loss`.
    flame_steps : int, optional
        The hybrid's steps of FLAME. Default: automatic.
    neighbors : int, default 10
        MALTS's neighbours in each arm.
    max_steps, stop_treated, stop_control, max_seconds : optional
        Stop after this many sets, once this share of an arm is matched, or after this long.
    seed : int, default 0
    threads : int, optional
        Default: one for each core.
    engine : "duckdb", optional
        For files larger than memory. A relation or a Spark DataFrame implies its own.
    memory_limit : size such as "4GB", optional
        For the process on DuckDB (default 4GB), or for each task on Spark (default 600MB).
    sheet, na, text, decimal, delimiter, encoding, date_format : optional
        How to read a file: its sheet; more values that mean missing; columns to keep exactly as
        written; and what the file does not make evident.

    Raises
    ------
    InputError
        If the data or an option cannot be used. The message gives the remedy.

    Examples
    --------
    >>> import almostexact as ae
    >>> data = ae.datasets.nhefs()
    >>> result = ae.match(data, treatment="quit", outcome="weight_gain", id="id")
    >>> round(result.effect("att").estimate, 1)
    3.5
    >>> result = ae.match(data, treatment="quit", outcome="weight_gain", design="balanced")
    >>> result.balance()["smd_after"].abs().max() < 0.001
    True
    """
    given = dict(locals())
    outcomes = split_outcomes(outcome)
    options = parse(Options, given | outcomes, more_outcomes=outcomes["more_outcomes"])
    place = parse(EngineOptions, given)
    reading = parse(ReadOptions, given, treatment=options.treatment, named=tuple(options.columns))
    require_thread_pool()
    with using_threads(options.threads):
        result = result_of(run_study(data, holdout, options, reading, place))
        result._warnings("att")
    return result


def load(folder: str | os.PathLike[str]) -> Result:
    """Open a study that `Result.save` or `--out` wrote. It answers as the original did.

    Examples
    --------
    >>> _ = result.save(folder / "study")
    >>> ae.load(folder / "study").effect() == result.effect()
    True
    """
    from almostexact.storage import studies

    require_thread_pool()
    return result_of(studies.load(Path(folder).expanduser()))
