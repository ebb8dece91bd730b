"""Turn an effect on a time to an event into a difference in means, for the targets at hand."""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from almostexact.backends.partitioned import Partitioned, together
from almostexact.inference.design import Design
from almostexact.inference.follow_up import FollowUp
from almostexact.inference.life_table import LifeTable
from almostexact.inference.modelled import Modelled
from almostexact.inference.questions import Question
from almostexact.inference.weights import Weights, mean_weights
from almostexact.runtime.arrays import Bools, Floats, Ints

_POWERS = 3  # of the modelled risk, from 0


@dataclass(frozen=True)
class PseudoValues:
    values: Partitioned[Floats]
    modelled: Sequence[Partitioned[Floats] | None]  # for each imputation: rows by arms
    refusal: str | None  # why there is no estimate


def pseudo_values(
    design: Design,
    follow_up: FollowUp,
    modelled: Modelled | None,
    asked: Sequence[tuple[Question, Sequence[Partitioned[Weights]]]],
) -> list[PseudoValues]:
    """For each question, with its weights in each imputation."""
    pooled = [together(own).map(mean_weights, question.estimand) for question, own in asked]
    tables = follow_up.tables(design, pooled)
    found = [_of_table(table, question) for table, (question, _) in zip(tables, asked, strict=True)]
    values = [follow_up.by_row(own, 0.0) for own, _ in found]
    models = _carried_over(design, follow_up, modelled, values)
    return list(map(PseudoValues, values, models, (refusal for _, refusal in found)))


def _of_table(table: LifeTable, question: Question) -> tuple[Floats, str | None]:
    nothing, horizon = np.zeros_like(table.weights), question.horizon
    if horizon is None:
        table = table.for_cox()
        if (log_ratio := table.log_hazard_ratio()) is None:
            return (
                nothing,
                "An arm has no event while the other is at risk, so there is no hazard ratio.",
            )
        return table.hazard_values(log_ratio), None
    unknown = (table.last_times < horizon) & (table.survival_by(horizon) > 0)
    if unknown.any():
        return nothing, (
            f"The horizon is past follow-up, which for the matched units of one arm ends at "
            f"{table.last_times[unknown].min():.10g}. Give a shorter one."
        )
    values = table.mean_survival(horizon) if question.scale == "rmst" else table.risk(horizon)
    return values, None


def _carried_over(
    design: Design,
    follow_up: FollowUp,
    modelled: Modelled | None,
    values: list[Partitioned[Floats]],
) -> list[list[Partitioned[Floats] | None]]:
    """The study has one cross-fitted model, of the risk. A quadratic in that serves for any scale."""
    if modelled is None:
        return [[None] * len(design.imputations) for _ in values]
    treated = design.rows.map(attrgetter("data.treated"))
    sums = [
        risks.map(_cross_products, own, treated, follow_up.cells)
        for own in values
        for risks in modelled.predictions
    ]
    fits = map(_solved, design.backend.totals(sums, "Adjusting"))
    return [[risks.map(_predicted, next(fits)) for risks in modelled.predictions] for _ in values]


def _cross_products(risks: Floats, values: Floats, treated: Bools, cells: Ints) -> Floats:
    """By arm: of the powers of the risk, with each other and with the values."""
    found = []
    for arm in (0, 1):
        rows = (treated == arm) & (cells >= 0)
        powers = np.vander(risks[rows, arm], _POWERS, increasing=True)
        found.append(np.einsum("ri,rj->ij", powers, np.column_stack([powers, values[rows]])))
    return np.array(found)


def _solved(sums: Floats) -> Floats:
    return np.array([np.linalg.lstsq(own[:, :-1], own[:, -1], rcond=1e-8)[0] for own in sums])


def _predicted(risks: Floats, fits: Floats) -> Floats:
    return np.column_stack([np.polyval(fit[::-1], risks[:, arm]) for arm, fit in enumerate(fits)])
