"""The result of a match. It only delegates."""

import copy
import os
import warnings
from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

import polars as pl

from almostexact.backends.opening import open_new_rows
from almostexact.comparisons import Comparisons
from almostexact.diagnostics.balance import balances
from almostexact.diagnostics.checks import warnings_of, why_nothing_matched
from almostexact.diagnostics.sensitivity import Sensitivity, sensitivity
from almostexact.encoding.arms import means
from almostexact.errors import InputError, MatchWarning, option
from almostexact.inference.effects import Effect
from almostexact.inference.estimation import Estimation
from almostexact.inference.prediction import Predictor
from almostexact.inference.questions import INTERVALS, SCALES, Question
from almostexact.inference.smoothing import smooth
from almostexact.inference.subgroups import Subgroups, subgroup_effects
from almostexact.inference.tradeoff import tradeoff
from almostexact.inference.weights import ARMS
from almostexact.options.checks import choice, column_name, column_names, flag, number, positive
from almostexact.reporting import document, figures, lookup, paper_tables, tables, text
from almostexact.reporting.audit import Audit, audit
from almostexact.reporting.explain import explain
from almostexact.reporting.steps import steps
from almostexact.reporting.summary import summary_of
from almostexact.reporting.table1 import table1
from almostexact.runtime.arrays import Floats
from almostexact.runtime.forking import require_thread_pool
from almostexact.runtime.parallel import using_threads
from almostexact.runtime.writing import write_bytes, write_text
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


def checked_name(name: str, value: object) -> str | None:
    return None if value is None else column_name(name, value)


def checked_names(name: str, value: object) -> tuple[str, ...] | None:
    return None if value is None else column_names(name, value)


def checked_question(
    estimand: object,
    adjust: object,
    cluster: object,
    level: object,
    interval: object,
    scale: object,
    horizon: object,
) -> Question:
    return Question(
        checked_estimand(estimand),
        flag("adjust", adjust),
        choice("scale", scale, SCALES),
        None if horizon is None else positive("horizon", horizon),
        checked_name("cluster", cluster),
        checked_level(level),
        choice("interval", interval, INTERVALS),
    )


class Result:
    """Matched groups and the effects that follow from them. Print it for a summary.

    Tables come back in the kind that was passed to `match`. From DuckDB and Spark, those with a row
    for each unit or group are the engine's, and the small ones are polars tables.

    An `estimand` is "att" (the effect on the treated), "atc" (on the controls) or "ate" (on all
    units). An `outcome` is one of several, by default the first, whose CATEs the tables show. For a
    time to an event, a CATE is a difference in the risk by the study's horizon.

    Examples
    --------
    >>> print(result)
    Almost-exact matching of 1,566 rows by DAME
    ...
    """

    def __init__(self, study: Study) -> None:
        self._state = study
        self._predictors: dict[str, Predictor] = {}

    @property
    def _study(self) -> Study:
        """For any work on tables, which a forked process cannot do."""
        require_thread_pool()
        return self._state

    @property
    def _whole(self) -> Study | Comparisons:
        """What is reported and saved."""
        return self._study

    def _sections(self) -> list[document.Section]:
        return text.sections(summary_of(self._study))

    def _warnings(self, estimand: str) -> list[str]:
        return warnings_of(self._state, estimand)

    def __repr__(self) -> str:
        return document.as_text(self._sections())

    def _repr_html_(self) -> str:
        return f"<div>{document.as_html(self._sections())}</div>"

    def _table(self, name: str) -> Any:
        """A table with a row for each unit or group: the one that was saved, if there is one."""
        if name not in self._study.results.files:
            return getattr(tables, name)(self._study)
        from almostexact.storage.engine_results import saved_table

        return saved_table(self._study.results.files[name])

    def to_dict(self) -> dict[str, Any]:
        """The summary as plain data, as `--json` prints it.

        Examples
        --------
        >>> result.to_dict()["matched_treated"]
        302
        """
        return copy.deepcopy(summary_of(self._study))

    @cached_property
    def units(self) -> Any:
        """A row for each input row: its status, main group, loss, CATE and the group's counts.

        Examples
        --------
        >>> result.units.columns
        ['row', 'id', 'treated', 'status', 'group', 'loss', 'cate', 'n_treated', 'n_control']
        """
        return self._table("units")

    @cached_property
    def groups(self) -> Any:
        """A row for each main group: the values matched on (null where dropped) and its figures.

        `n_treated` and `n_control` count all members, and `n_main` those whose main group it is.
        `se` is the CATE's standard error, null unless each arm has two members.

        Examples
        --------
        >>> result.groups.columns[-6:]
        ['n_treated', 'n_control', 'n_main', 'loss', 'cate', 'se']
        """
        return self._table("groups")

    @cached_property
    def covariates(self) -> Any:
        """Each covariate's loss when dropped alone, levels, and share of matched units that kept it.

        Examples
        --------
        >>> result.covariates.sort("loss")["covariate"][-1]
        'age'
        """
        return tables.give(self._study, tables.covariates(self._study))

    @cached_property
    def steps(self) -> Any:
        """The sets dropped, in order, with loss, PE, balancing factor and units newly matched.

        The fast search never visits a set that matches no one, so lists those only under
        `max_steps`.

        Examples
        --------
        >>> result.steps["dropped"].to_list()[:2]
        [[], ['exercise']]
        """
        return tables.give(self._study, steps(self._study))

    def imputed(self) -> Any:
        """With `missing="impute"`: each imputed value, and whether its unit was matched on it.

        Examples
        --------
        >>> holed = data.with_columns(data["sex"].scatter(3, None))
        >>> filled = ae.match(holed, treatment="quit", outcome="weight_gain", missing="impute")
        >>> filled.imputed().select("row", "covariate").rows()
        [(3, 'sex')]
        """
        return tables.give(self._study, tables.imputed(self._study))

    def matched_on(self) -> Any:
        """Booleans: for each input row, whether it was matched on each covariate.

        Examples
        --------
        >>> result.matched_on().shape
        (1566, 9)
        """
        return self._table("matched_on")

    def members(self, row: int | str) -> Any:
        """The input rows of a unit's main group, after a column `row`; none if it has no group.

        `row` is the unit's position, from 0, or its id as text.

        Examples
        --------
        >>> result.members(3)["row"].to_list()
        [3, 566]
        """
        return lookup.member_table(self._study, row)

    def explain(self, row: int | str) -> str:
        """In words: what a unit was matched on, what it gave up, and to whom; or why to no one.

        Examples
        --------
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
        outcome: str | None = ...,
        scale: str = ...,
        horizon: float | None = ...,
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
        outcome: str | None = ...,
        scale: str = ...,
        horizon: float | None = ...,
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
        outcome: str | None = None,
        scale: str = "difference",
        horizon: float | None = None,
    ) -> Any:
        """An average effect with its standard error, interval and p-value.

        With several arms, the answer is a table with a row for each. `joint_low`, `joint_high` and
        `p_joint` hold for all of them together, and every "atc" is for the same controls.

        Parameters
        ----------
        estimand : "att" (default), "atc" or "ate"
        adjust : bool, default True
            Correct by regression for dropped covariates and for differences within bins.
        by : column name, optional
            Return a table with the effect in each of the column's levels or bins. Its column
            `p_heterogeneity` tests whether they differ.
        cluster : column name, optional
            Make errors robust to dependence within clusters. Default: the one given to `match`.
        level : float, default 0.95
        interval : "population" (default) or "sample"
            Whether the interval is for the population that these units were drawn from, or for the
            effect on these very units. The second is narrower where effects vary.
        outcome : column name, optional
        scale : "difference" (default), "ratio" or "odds"; with `event` also "hazard" or "rmst"
            With `event`, the first three compare the risks by the horizon, and "rmst" is the
            difference in mean survival up to it.
        horizon : float, optional
            Default: the study's, which the effect states.

        Examples
        --------
        >>> print(result.effect("att"))
        ATT 3.5... (95% interval 2... to 4...; p < 0.001), over 302 matched treated units.
        >>> result.effect("att", by="sex")["sex"].to_list()
        ['female', 'male']
        """
        question = checked_question(estimand, adjust, cluster, level, interval, scale, horizon)
        name = checked_name("outcome", outcome)
        if by is not None:
            table, cautions = self._by_subgroup(question, name, column_name("by", by))
            warn(cautions)
            return self._give(table)
        if question.estimand != "att":
            said = self._warnings("att")  # `match` has warned of these
            warn(warning for warning in self._warnings(question.estimand) if warning not in said)
        return self._effect(question, name)

    def _give(self, table: pl.DataFrame) -> Any:
        return tables.give(self._study, table)

    def _effect(self, question: Question, outcome: str | None) -> Any:
        options = self._state.options
        grouped = question.cluster or options.cluster or options.survey_strata
        study = self._state if self._state.engine == "memory" and not grouped else self._study
        return study.effects([question], outcome)[0]

    def _by_subgroup(
        self, question: Question, outcome: str | None, by: str
    ) -> tuple[pl.DataFrame, list[str]]:
        estimation = self._study.estimation(outcome=outcome)
        subgroups = Subgroups.of(estimation.design, by)
        return subgroup_effects(estimation, subgroups, self._study.settled(question, outcome))

    def arm(self, label: object) -> "Result":
        """With several arms: the two-arm result of this one against the control.

        Examples
        --------
        >>> result.arm("yes") is result
        True
        """
        own = summary_of(self._study)["treated_label"]
        if not means(own, label) and (label != self._study.options.treated or label is None):
            raise InputError(
                f"This study has one treated arm, {own}, and not {label!r}. To compare several, match "
                f"with {option('control')} naming the reference arm."
            )
        return self

    def pairs(self) -> Any:
        """With `ratio`: a row for each member of a set, with `set`, `row`, `treated` and `loss`.

        A control's loss is that of its pair, and a treated unit's the mean of its pairs'.

        Examples
        --------
        >>> paired = ae.match(data, treatment="quit", outcome="weight_gain", ratio=1)
        >>> paired.pairs()["treated"].to_list()[:4]
        [True, False, True, False]
        """
        return self._give(tables.pairs(self._study))

    def weights(self, estimand: str = "att", *, outcome: str | None = None) -> Floats:
        """Each input row's weight. The weighted difference in means is the unadjusted effect.

        For an outcome with missing values, name it: its weights leave those units out.

        Examples
        --------
        >>> round(float(result.weights("att").sum()))  # 302 in each arm
        604
        """
        return tables.weights(
            self._study, checked_estimand(estimand), checked_name("outcome", outcome)
        )

    def matched_data(
        self,
        estimand: str = "att",
        *,
        row: str = "row",
        group: str = "group",
        weight: str = "weight",
        set: str = "set",
    ) -> Any:
        """The input rows that carry weight, with their row, group and weight, for a regression.

        Groups overlap, so `group` is no stratum for a conditional logit or a stratified model. With
        `ratio`, the further column `set` is one.

        `row`, `group`, `weight` and `set` name those columns. An input column that has one of the
        names gets the ending `_input`, with a warning.

        Examples
        --------
        >>> result.matched_data(weight="w").columns[-2:]
        ['group', 'w']
        """
        names = {"row": row, "group": group, "weight": weight}
        if self._study.options.ratio is not None:
            names["set"] = set
        table, cautions = tables.matched_data(self._study, checked_estimand(estimand), names)
        warn(cautions)
        return table

    def balance(self, estimand: str = "att") -> Any:
        """Means, standardised differences and variance ratios, before and after matching.

        There is a row for each numeric covariate and each level of the others. `smd_unmatched`
        compares the estimand's unmatched units with its matched ones. `ess_treated` and
        `ess_control` are the arms' effective sample sizes. With calibration, "after" includes it, and
        `smd_matched` is the difference after matching alone.

        Examples
        --------
        >>> result.balance()["smd_after"].abs().max() < 0.25
        True
        """
        estimand = checked_estimand(estimand)
        warn(self._warnings(estimand))
        return self._give(self._balance(estimand))

    def _balance(self, estimand: str) -> pl.DataFrame:
        return balances(self._study, [estimand])[0].clone()

    def table1(self, estimand: str = "att", *, median: Sequence[str] | None = None) -> Any:
        """Each covariate by arm, before and after matching, as a paper's first table has it.

        A quantity has its mean (SD), and a level its n (%). The quantities named in `median` have their
        median (IQR) instead: by default, those with a skewness over 2. `label` and `level` use the
        file's own labels. An SMD divides by the arms' pooled spread, as the package tableone does.

        Examples
        --------
        >>> result.table1().filter(covariate="age").select("statistic", "treated_before").row(0)
        ('mean (SD)', '46.2 (12.2)')
        """
        return self._give(self._table1(checked_estimand(estimand), checked_names("median", median)))

    def _table1(self, estimand: str, median: Sequence[str] | None) -> pl.DataFrame:
        return table1(self._study, estimand, median)

    def export(
        self,
        path: str | os.PathLike[str],
        table: str | None = None,
        *,
        estimand: str = "att",
        median: Sequence[str] | None = None,
    ) -> Path:
        """Write tables for a paper, and return the path.

        Its ending chooses Word (.docx), LaTeX (.tex), Markdown (.md) or Excel (.xlsx). `table` is
        "table1" or "effects", and by default both are written. `estimand` and `median` are Table 1's.

        Examples
        --------
        >>> result.export(folder / "table1.docx", "table1").name
        'table1.docx'
        """
        target, names = self._target(path), paper_tables.TABLES
        content = paper_tables.exported(
            self._whole,
            target.suffix,
            names if table is None else [choice("table", table, names)],
            checked_estimand(estimand),
            checked_names("median", median),
        )
        write_bytes(target, content)
        return target

    def _target(self, path: str | os.PathLike[str]) -> Path:
        target = Path(path).expanduser()
        if target.resolve() in self._whole.inputs:
            raise InputError(f"{str(target)!r} is the input. Give the new file another name.")
        return target

    def tradeoff(
        self, estimand: str = "att", adjust: bool = True, *, outcome: str | None = None
    ) -> Any:
        """The share matched and the effect at limits from 0 up to the largest loss of any match.

        Examples
        --------
        >>> result.tradeoff()["share_matched"].is_sorted()
        True
        """
        estimation = self._estimation("The trade-off", outcome)
        question = Question(checked_estimand(estimand), flag("adjust", adjust))
        return self._give(
            tradeoff(estimation, self._study.settled(question, estimation.outcome.name))
        )

    def _estimation(self, purpose: str, outcome: object) -> Estimation:
        return self._study.estimation(purpose, checked_name("outcome", outcome))

    def sensitivity(self, estimand: str = "att", *, outcome: str | None = None) -> Sensitivity:
        """How strong a hidden confounder would have to be to explain the adjusted effect away.

        With `ratio`, it has Rosenbaum's bounds too.

        Examples
        --------
        >>> print(result.sensitivity())
        To move the ATT to zero, a hidden confounder would have to explain ...
        """
        return sensitivity(
            self._study, checked_estimand(estimand), checked_name("outcome", outcome)
        )

    def smooth(self, *, outcome: str | None = None) -> Floats:
        """A smoothed CATE for each input row, matched or not; NaN for excluded rows.

        Examples
        --------
        >>> result.smooth().shape
        (1566,)
        """
        estimation = self._estimation("Smoothing", outcome)
        if not estimation.design.counts.groups:
            raise InputError(f"There are no CATEs to smooth. {why_nothing_matched(self._study)}")
        return smooth(estimation)

    def predict(self, new_rows: Any, *, level: float = 0.95, outcome: str | None = None) -> Any:
        """The effect (CATE) for each of any rows, with an interval, from a flexible model.

        `new_rows` is a table or a path, with the study's covariates. `loss` is that of a row's nearest
        match, in the arm where that is worse. `unseen` marks a level that the study lacks, `far` a row
        with no close match or with a value outside the study's range, and `note` says which.

        Examples
        --------
        >>> result.predict(data.head(2)).columns
        ['cate', 'ci_low', 'ci_high', 'loss', 'unseen', 'far', 'note']
        """
        level, estimation = checked_level(level), self._estimation("Prediction", outcome)
        assert self._study.rows is not None
        own = Predictor(estimation, self._study.rows.measures)
        predictor = self._predictors.setdefault(estimation.outcome.name, own)
        table = open_new_rows(new_rows, self._study.design.backend.table, self._study.reading)
        with using_threads(self._study.options.threads):
            found, cautions = predictor.predict(table, level)
        warn(cautions)
        return table.give(found, by_row=True)

    def audit(self, predictions: Any) -> Audit:
        """Check another model's effects against the groups.

        `predictions` has one for each input row, or names a column. They are effects, or signs:
        -1, 0 and 1, or "negative", "neutral" and "positive".

        Examples
        --------
        >>> "disagree with the model" in str(result.audit(["positive"] * 1566))
        True
        """
        return audit(self._study, predictions)

    def plot(
        self,
        kind: str,
        estimand: str = "att",
        *,
        by: str | None = None,
        outcome: str | None = None,
        covariate: str | None = None,
    ) -> "Figure":
        """A matplotlib figure.

        `kind` is "flow", "balance", "distribution", "overlap", "importance", "matched_on", "survival",
        "cates", "subgroups" or "tradeoff". `by` names the subgroups' column; by default it is the most
        important covariate of few levels. `covariate` names the one whose distribution is drawn; by
        default it is the one in which the arms differed most.

        Examples
        --------
        >>> result.plot("balance").savefig(folder / "balance.png")
        """
        kind, estimand = choice("kind", kind, figures.KINDS), checked_estimand(estimand)
        figure, cautions = figures.draw(
            self._study,
            kind,
            estimand,
            checked_name("by", by),
            outcome=checked_name("outcome", outcome),
            covariate=checked_name("covariate", covariate),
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

        Examples
        --------
        >>> result.report(folder / "report.html").name
        'report.html'
        """
        from almostexact.reporting.report import render

        target = self._target(path)
        write_text(target, render(self._whole, flag("confidential", confidential), by).html)
        return target

    def save(
        self, folder: str | os.PathLike[str], *, confidential: bool = False, by: str | None = None
    ) -> Path:
        """Write the report, the tables and figures for a paper, and all that `load` needs.

        It returns the folder. An earlier study there is replaced, and nothing else is. The options are
        those of the report and its figures: the other files always hold the rows.

        Examples
        --------
        >>> (result.save(folder / "study") / "units.csv").exists()
        True
        """
        target = Path(folder).expanduser()
        warn(self._save(target, flag("confidential", confidential), by))
        return target

    def _save(self, target: Path, confidential: bool, by: str | None) -> list[str]:
        from almostexact.reporting.report import render
        from almostexact.storage import studies

        return studies.save(self._whole, target, partial(render, self._whole, confidential, by))
