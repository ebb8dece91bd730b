"""The result of a match. It only delegates."""

import copy
import os
import warnings
from collections.abc import Iterable
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

from almostexact.backends.opening import open_new_rows
from almostexact.diagnostics.balance import balances
from almostexact.diagnostics.checks import warnings_of, why_nothing_matched
from almostexact.diagnostics.sensitivity import Sensitivity, sensitivity
from almostexact.errors import InputError, MatchWarning
from almostexact.inference.effects import INTERVALS, Effect
from almostexact.inference.prediction import Predictor
from almostexact.inference.smoothing import smooth
from almostexact.inference.subgroups import Subgroups, subgroup_effects
from almostexact.inference.tradeoff import tradeoff
from almostexact.inference.weights import ARMS
from almostexact.options.checks import choice, column_name, flag, number
from almostexact.reporting import document, figures, lookup, tables, text
from almostexact.reporting.audit import Audit, audit
from almostexact.reporting.explain import explain
from almostexact.reporting.steps import steps
from almostexact.reporting.summary import summary_of
from almostexact.runtime.arrays import Floats
from almostexact.runtime.forking import require_thread_pool
from almostexact.runtime.parallel import using_threads
from almostexact.runtime.writing import write_text
from almostexact.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def warn(messages: Iterable[str]) -> None:
    """Warn in the name of the caller's caller, who is the user."""
    for message in messages:
        warnings.warn(document.printable(message), MatchWarning, stacklevel=3)


def checked_estimand(value: object) -> str:
    return choice("estimand", value, tuple(ARMS))


def checked_level(value: object) -> float:
    return number("level", value, 0.5, 0.9999)


class Result:
    """Matched groups and the effects that follow from them. Print it for a summary.

    Tables come back in the kind that was passed to `match`. From DuckDB and Spark, those with a row
    for each unit or group are the engine's, and the small ones are polars tables.

    An `estimand` is "att" (the effect on
    the treated), "atc" (on the controls) or "ate" (on all units).

    Examples
    --------
    >>> print(result)
    Almost-exact matching of 1,566 rows by DAME
    ...
    """

    def __init__(self, study: Study) -> None:
        self._state = study

    @property
    def _study(self) -> Study:
        """For any work on tables, which a forked process cannot do."""
        require_thread_pool()
        return self._state

    def __repr__(self) -> str:
        return document.as_text(text.sections(summary_of(self._study)))

    def _repr_html_(self) -> str:
        return f"<div>{document.as_html(text.sections(summary_of(self._study)))}</div>"

    def _table(self, name: str) -> Any:
        """A table with a row for each unit or group: the one that was saved, if there is one."""
        if name not in self._study.results.files:
            return getattr(tables, name)(self._study)
        from almostexact.storage.engine_results import saved_table

        return saved_table(self._study.results.files[name])

    def to_dict(self) -> dict[str, Any]:
        """The summary as plain data, as `--json` prints it.

        >>> result.to_dict()["matched_treated"]
        302
        """
        return copy.deepcopy(summary_of(self._study))

    @cached_property
    def units(self) -> Any:
        """A row for each input row: its status, main group, loss, CATE and the group's counts.

        >>> result.units.columns
        ['row', 'id', 'treated', 'status', 'group', 'loss', 'cate', 'n_treated', 'n_control']
        """
        return self._table("units")

    @cached_property
    def groups(self) -> Any:
        """A row for each main group: the values matched on (null where dropped) and its figures.

        `n_treated` and `n_control` count all members, and `n_main` those whose main group it is.
        `se` is the CATE's standard error, null unless each arm has two members.

        >>> result.groups.columns[-6:]
        ['n_treated', 'n_control', 'n_main', 'loss', 'cate', 'se']
        """
        return self._table("groups")

    @cached_property
    def covariates(self) -> Any:
        """Each covariate's loss when dropped alone, levels, and share of matched units that kept it.

        >>> result.covariates.sort("loss")["covariate"][-1]
        'age'
        """
        return tables.give(self._study, tables.covariates(self._study))

    @cached_property
    def steps(self) -> Any:
        """The sets dropped, in order, with loss, PE, balancing factor and units newly matched.

        The fast search never visits a set that matches no one, so lists those only under
        `max_steps`.

        >>> result.steps["dropped"].to_list()[:2]
        [[], ['exercise']]
        """
        return tables.give(self._study, steps(self._study))

    def imputed(self) -> Any:
        """With `missing="impute"`: each imputed value, and whether its unit was matched on it.

        >>> holed = data.with_columns(data["sex"].scatter(3, None))
        >>> filled = ae.match(holed, treatment="quit", outcome="weight_gain", missing="impute")
        >>> filled.imputed().select("row", "covariate").rows()
        [(3, 'sex')]
        """
        return tables.give(self._study, tables.imputed(self._study))

    def matched_on(self) -> Any:
        """Booleans: for each input row, whether it was matched on each covariate.

        >>> result.matched_on().shape
        (1566, 9)
        """
        return self._table("matched_on")

    def members(self, row: int | str) -> Any:
        """The input rows of a unit's main group, after a column `row`; none if it has no group.

        `row` is the unit's position, from 0, or its id as text.

        >>> result.members(3)["row"].to_list()
        [3, 566]
        """
        return lookup.member_table(self._study, row)

    def explain(self, row: int | str) -> str:
        """In words: what a unit was matched on, what it gave up, and to whom; or why to no one.

        >>> print(result.explain(3))
        Row 3 (id 245) is a control, matched in group ...
        """
        return explain(self._study, lookup.find_unit(self._study, row))

    @overload
    def effect(
        self,
        estimand: str = ...,
        adjust: bool = ...,
        *,
        by: None = ...,
        cluster: str | None = ...,
        level: float = ...,
        interval: str = ...,
    ) -> Effect: ...

    @overload
    def effect(
        self,
        estimand: str = ...,
        adjust: bool = ...,
        *,
        by: str,
        cluster: str | None = ...,
        level: float = ...,
        interval: str = ...,
    ) -> Any: ...

    def effect(
        self,
        estimand: str = "att",
        adjust: bool = True,
        *,
        by: str | None = None,
        cluster: str | None = None,
        level: float = 0.95,
        interval: str = "population",
    ) -> Any:
        """An average effect with its standard error, interval and p-value.

        Parameters
        ----------
        estimand : "att" (default), "atc" or "ate"
        adjust : bool, default True
            Correct by regression for dropped covariates and for differences within bins.
        by : column name, optional
            Return a table with the effect in each of the column's levels or bins.
        cluster : column name, optional
            Make errors robust to dependence within clusters. Default: the one given to `match`.
        level : float, default 0.95
        interval : "population" (default) or "sample"
            Whether the interval is for the population that these units were drawn from, or for the
            effect on these very units. The second is narrower where effects vary.

        Examples
        --------
        >>> print(result.effect("att"))
        ATT 3.5... (95% interval 2... to 4...; p < 0.001), over 302 matched treated units.
        >>> result.effect("att", by="sex")["sex"].to_list()
        ['female', 'male']
        """
        cluster = None if cluster is None else column_name("cluster", cluster)
        estimand, adjust = checked_estimand(estimand), flag("adjust", adjust)
        level, interval = checked_level(level), choice("interval", interval, INTERVALS)
        if by is not None:
            estimation = self._study.estimation()
            subgroups = Subgroups.of(estimation.design, column_name("by", by))
            table, cautions = subgroup_effects(
                estimation, subgroups, estimand, adjust, cluster, level, interval
            )
            warn(cautions)
            return tables.give(self._study, table)
        if estimand != "att":
            said = warnings_of(self._study, "att")  # `match` has warned of these
            warn(warning for warning in warnings_of(self._study, estimand) if warning not in said)
        on_arrays = self._state.engine == "memory" and not (cluster or self._state.options.cluster)
        study = self._state if on_arrays else self._study
        return study.estimates([(estimand, adjust)], cluster)[0].effect(level, interval)

    def weights(self, estimand: str = "att") -> Floats:
        """Each input row's weight. The weighted difference in means is the unadjusted effect.

        >>> round(float(result.weights("att").sum()))  # 302 in each arm
        604
        """
        return tables.weights(self._study, checked_estimand(estimand))

    def matched_data(
        self,
        estimand: str = "att",
        *,
        row: str = "row",
        group: str = "group",
        weight: str = "weight",
    ) -> Any:
        """The input rows that carry weight, with their row, group and weight, for a regression.

        `row`, `group` and `weight` name those three columns. An input column that has one of the
        names gets the ending `_input`, with a warning.

        >>> result.matched_data(weight="w").columns[-2:]
        ['group', 'w']
        """
        names = {"row": row, "group": group, "weight": weight}
        table, cautions = tables.matched_data(self._study, checked_estimand(estimand), names)
        warn(cautions)
        return table

    def balance(self, estimand: str = "att") -> Any:
        """Means, standardised differences and variance ratios, before and after matching.

        There is a row for each numeric covariate and each level of the others. `smd_unmatched`
        compares the estimand's unmatched units with its matched ones. `ess_treated` and
        `ess_control` are the arms' effective sample sizes. With calibration, "after" includes it, and
        `smd_matched` is the difference after matching alone.

        >>> result.balance()["smd_after"].abs().max() < 0.25
        True
        """
        estimand = checked_estimand(estimand)
        warn(warnings_of(self._study, estimand))
        return tables.give(self._study, balances(self._study, [estimand])[0].clone())

    def tradeoff(self, estimand: str = "att", adjust: bool = True) -> Any:
        """The share matched and the effect at limits from 0 up to the largest loss of any match.

        >>> result.tradeoff()["share_matched"].is_sorted()
        True
        """
        estimation = self._study.estimation("The trade-off")
        return tables.give(
            self._study, tradeoff(estimation, checked_estimand(estimand), flag("adjust", adjust))
        )

    def sensitivity(self, estimand: str = "att") -> Sensitivity:
        """How strong a hidden confounder would have to be to explain the adjusted effect away.

        >>> print(result.sensitivity())
        To move the ATT to zero, a hidden confounder would have to explain ...
        """
        return sensitivity(self._study, checked_estimand(estimand))

    def smooth(self) -> Floats:
        """A smoothed CATE for each input row, matched or not; NaN for excluded rows.

        >>> result.smooth().shape
        (1566,)
        """
        estimation = self._study.estimation("Smoothing")
        if not estimation.design.counts.groups:
            raise InputError(f"There are no CATEs to smooth. {why_nothing_matched(self._study)}")
        return smooth(estimation)

    def predict(self, new_rows: Any, *, level: float = 0.95) -> Any:
        """The effect (CATE) for each of any rows, with an interval, from a flexible model.

        `new_rows` is a table or a path, with the study's covariates. `loss` is that of a row's nearest
        match, in the arm where that is worse. `unseen` marks a level that the study lacks, `far` a row
        with no close match or with a value outside the study's range, and `note` says which.

        >>> result.predict(data.head(2)).columns
        ['cate', 'ci_low', 'ci_high', 'loss', 'unseen', 'far', 'note']
        """
        level, predictor = checked_level(level), self._predictor
        table = open_new_rows(new_rows, self._study.design.backend.table, self._study.reading)
        with using_threads(self._study.options.threads):
            found, cautions = predictor.predict(table, level)
        warn(cautions)
        return table.give(found, by_row=True)

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor(self._study.estimation("Prediction"))

    def audit(self, predictions: Any) -> Audit:
        """Check another model's effects against the groups.

        `predictions` has one for each input row, or names a column. They are effects, or signs:
        -1, 0 and 1, or "negative", "neutral" and "positive".

        >>> "disagree with the model" in str(result.audit(["positive"] * 1566))
        True
        """
        return audit(self._study, predictions)

    def plot(self, kind: str, estimand: str = "att", *, by: str | None = None) -> "Figure":
        """A matplotlib figure.

        `kind` is "importance", "matched_on", "balance", "overlap", "cates", "subgroups" or "tradeoff".
        `by` names the subgroups' column; by default it is the most important covariate of few levels.

        >>> result.plot("balance").savefig(folder / "balance.png")
        """
        name = None if by is None else column_name("by", by)
        figure, cautions = figures.draw(
            self._study, choice("kind", kind, figures.KINDS), checked_estimand(estimand), name
        )
        warn(cautions)
        return figure

    def report(
        self,
        path: str | os.PathLike[str] = "report.html",
        *,
        confidential: bool = False,
        by: str | None = None,
    ) -> Path:
        """Write the report, one HTML file that works offline, and return its path.

        `confidential` leaves out all row-level data. `by` names the column of the subgroup plot.

        >>> result.report(folder / "report.html").name
        'report.html'
        """
        from almostexact.reporting.report import render

        target = Path(path).expanduser()
        if target.resolve() in self._study.inputs:
            raise InputError(f"{str(target)!r} is the input. Give the report another name.")
        write_text(target, render(self._study, flag("confidential", confidential), by))
        return target

    def save(
        self, folder: str | os.PathLike[str], *, confidential: bool = False, by: str | None = None
    ) -> Path:
        """Write the tables, the summary, the report and all that `load` needs; return the folder.

        An earlier study there is replaced, and nothing else is. The options are the report's: the
        other files always hold the rows.

        >>> (result.save(folder / "study") / "units.csv").exists()
        True
        """
        from almostexact.reporting.report import render
        from almostexact.storage import studies

        target, study = Path(folder).expanduser(), self._study
        studies.save(study, target, partial(render, study, flag("confidential", confidential), by))
        return target
