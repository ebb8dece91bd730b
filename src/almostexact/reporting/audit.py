"""The outcome of an audit."""

from dataclasses import dataclass, field
from typing import Any

from almostexact.diagnostics.audit import FALSE_DISCOVERIES, compare, disagreements
from almostexact.errors import count
from almostexact.inference.effects import figure
from almostexact.reporting.document import Grid, Section, as_text
from almostexact.reporting.tables import give
from almostexact.study import Study

_SHOWN = 10


@dataclass(frozen=True)
class Audit:
    """Another model's effects beside the groups'. Print it for words.

    Attributes
    ----------
    agreement : float
        The share of audited units whose group does not contradict the model.
    groups : table
        Each group's mean prediction, CATE, adjusted CATE with its error, and `disagrees`.
    disagreements : table
        The groups that disagree, worst first, with their nearest groups and those groups' mean CATE.
        Which of several equally near groups are listed can differ between processors.

    Examples
    --------
    >>> audit = result.audit(result.smooth())
    >>> audit.agreement > 0.9
    True
    """

    agreement: float
    groups: Any
    disagreements: Any
    _text: str = field(repr=False)

    def __str__(self) -> str:
        return self._text


def audit(study: Study, predictions: Any) -> Audit:
    comparison = compare(study.estimation("An audit"), predictions)
    compared, signs = comparison.groups, comparison.signs
    worst = disagreements(comparison, study.design.losses_alone)
    agreement = 1 - float(worst["n_main"].sum()) / float(compared["n_main"].sum())
    rule = (
        "The predictions were read as signs. A group disagrees if its CATE has the opposite sign, "
        "or clearly differs from a predicted zero. In a small group that can be chance: see p."
        if signs
        else "A group disagrees if its adjusted CATE differs from the mean prediction by more than "
        f"chance allows, at a false discovery rate of {FALSE_DISCOVERIES:.0%}."
    )
    rows = [
        [
            str(row["group"]),
            f"{row['n_main']:,}",
            *(figure(row[key], row["se"]) for key in ("prediction", "cate")),
            f"{row['p_value']:.3f}",
            ", ".join(map(str, row["nearest_groups"] or ["-"])),
            "-" if row["nearest_cate"] is None else figure(row["nearest_cate"], row["se"]),
        ]
        for row in worst.head(_SHOWN).iter_rows(named=True)
    ]
    grid = Grid(
        ["group", "units", "predicted", "CATE", "p", "nearest groups", "their CATE"], rows, 0
    )
    title = f"{worst.height:,} of {count(compared.height, 'group')} disagree with the model"
    parts = [f"The others hold {agreement:.1%} of the audited units. {rule}"]
    if comparison.sampled:
        parts.append(f"These are a random sample of the {study.design.counts.groups:,} groups.")
    text = as_text([Section(title, [*parts, grid] if rows else parts)])
    return Audit(agreement, give(study, compared), give(study, worst), text)
