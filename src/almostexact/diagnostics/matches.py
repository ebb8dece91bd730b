"""Warnings about how the matching went. Each remedy is one that can help in the case at hand."""

from collections.abc import Collection

import numpy as np
import polars as pl

from almostexact.diagnostics.balance import MISSING_LEVEL, worst_lines
from almostexact.diagnostics.evidence import Evidence
from almostexact.diagnostics.overlap import without_counterpart
from almostexact.errors import count, listing, option
from almostexact.inference.design import Design
from almostexact.inference.effects import WHOM
from almostexact.inference.weights import ARMS
from almostexact.matching.methods import METHODS
from almostexact.options import DEFAULT_BINS, Options

LEAST_MATCHED = 0.9
MOST_IMBALANCE = 0.25  # in standard deviations: a common limit for trusting regression adjustment
LEAST_EFFECTIVE = 0.2  # effective donors, as a share of the smaller arm


def poor_overlap(design: Design, evidence: Evidence, share: float, estimand: str) -> list[str]:
    """`share` is that of the estimand's units that were matched."""
    if share >= LEAST_MATCHED:
        return []
    remedy = _to_match_more(design, evidence, 1 - share, estimand)
    return [
        f"Poor overlap: only {np.floor(share * 100):.0f}% of the {WHOM[estimand]}s were matched, so "
        f"the {estimand.upper()} describes those alone. {remedy}"
    ]


def nothing_matched(design: Design, evidence: Evidence) -> str:
    probe, apart = evidence.probe, []
    for covariate, codes in zip(probe.covariates, probe.codes, strict=True):
        if not (np.intersect1d(codes[probe.treated], codes[~probe.treated]) < covariate.size).any():
            apart.append(covariate.name)
    if len(apart) == len(probe.names):
        return (
            "Nothing was matched: the arms share no value of any covariate. Use coarser "
            f"{option('bins')} or other covariates."
        )
    if (
        design.strata is not None
        and without_counterpart(design).sum() == design.counts.offered.sum()
    ):
        return (
            "Nothing was matched: the covariates tell the arms apart, so no unit has a counterpart "
            "with a like chance of treatment. Leave out any covariate that the treatment decides."
        )
    cause = f" The arms share no value of {listing(apart)}." if apart else ""
    return (
        "Nothing was matched: no treated and control unit agree on enough covariates."
        f"{cause} {_to_match_more(design, evidence, 1, 'ate')}"
    )


def _to_match_more(design: Design, evidence: Evidence, unmatched: float, estimand: str) -> str:
    options = design.options
    holed, lacking, alone = _barred_by_exact(design, evidence, estimand)
    exact = listing(options.exact)
    if lacking > unmatched / 2:
        return (
            f"Missing values of {listing(holed)} left them unmatched, since a covariate in "
            f"{option('exact')} must agree. Fill them in, or use {option('missing', 'impute')}."
        )
    if lacking + alone > unmatched / 2:
        return (
            f"The other arm has too few units with their {exact}. They cannot be matched while "
            f"that is in {option('exact')}."
        )
    if design.stop:
        return (
            f"The run was stopped early. To match more, raise or leave out {option(design.stop)}."
        )
    if options.ratio is not None:
        return _to_pair_more(design, estimand)
    if not options.replace and design.counts.statuses[:, 1].min() == 0:
        return f"The other arm was used up. {option('replace', True)} matches more."
    if design.limit < options.max_loss:
        return f"A higher {option('max_pe_increase')} matches more."
    if options.max_loss < 1:
        return f"A higher {option('max_loss')} matches more."
    if options.min_matches > 1:
        return f"A lower {option('min_matches')} matches more."
    if not options.replace:
        return f"{option('replace', True)} matches more."
    if METHODS[options.method].drops_for_good:
        return f"{option('method', 'dame')} tries more sets of covariates."
    return "The others agree with no unit of the other arm on any covariate."


def _to_pair_more(design: Design, estimand: str) -> str:
    options, (controls_left, treated_left) = design.options, design.counts.statuses[:, 1]
    reuse = f"Without {option('ratio')}, units are reused and more are matched."
    if estimand != "att" and not treated_left:
        return f"A higher {option('ratio')} matches more controls."
    if not controls_left:
        return f"The controls were used up. {reuse}"
    looser = [f"a wider {option('caliper')}"] if options.caliper is not None else []
    looser += [f"a higher {option('max_loss')}"] if options.max_loss < 1 else []
    return f"To match more, try {' or '.join(looser)}." if looser else reuse


def _barred_by_exact(
    design: Design, evidence: Evidence, estimand: str
) -> tuple[list[str], float, float]:
    """The exact covariates with gaps, and the shares of units with a gap, and with no counterpart."""
    probe, options = evidence.probe, design.options
    places = [probe.names.index(name) for name in options.exact]
    if not places:
        return [], 0, 0
    codes = probe.codes[places]
    gaps = codes == np.array([[probe.covariates[j].size] for j in places])
    gaps &= options.missing != "impute"
    cells = np.unique(codes, axis=1, return_inverse=True)[1].ravel()
    counts = np.bincount(2 * cells + probe.treated, minlength=2 * cells.max() + 2).reshape(-1, 2)
    others = (counts * evidence.weights)[cells, 1 - probe.treated]
    own = np.bincount(probe.treated, minlength=2)
    lacking = gaps.any(axis=0)
    # A cell that seems empty in a sample says nothing, unless the sample's cells are large.
    telling = (own == evidence.sizes).all() or 20 * len(counts) < own.min()
    alone = (others < options.min_matches) & ~lacking & telling
    weights = np.isin(probe.treated, ARMS[estimand]) * evidence.weights[probe.treated * 1]
    holed = [name for name, gap in zip(options.exact, gaps, strict=True) if gap.any()]
    return holed, np.average(lacking, weights=weights), np.average(alone, weights=weights)


def extreme_weights(
    options: Options, size: float, donors: int, targets: float, treated: bool
) -> list[str]:
    """`size` is the effective one of the `donors`, who are in the arm `treated`."""
    if size >= LEAST_EFFECTIVE * min(targets, donors) and (size >= 5 or targets < 25):
        return []
    supported = "screen" in METHODS[options.method].supports
    may_screen = supported and not options.screen and options.fixed is None
    screen = f", or try {option('screen', True)}" if may_screen else ""
    return [
        f"Extreme weights: the {count(donors, 'treated unit' if treated else 'control')} on offer "
        f"count as only {size:,.0f} of equal weight. If some covariates predict the treatment "
        f"alone, leave them out{screen}."
    ]


def leftover_imbalance(
    design: Design, balance: pl.DataFrame, explained: Collection[str]
) -> list[str]:
    """`explained` are covariates whose imbalance another warning accounts for."""
    if not (np.abs(balance["smd_after"].to_numpy()) > MOST_IMBALANCE).any():
        return []
    worst = _unbalanced(balance, "smd_after", explained)
    aside = np.array(design.encoder.names)[design.screened].tolist()
    was_screened = worst["covariate"].is_in(pl.Series(aside, dtype=pl.String).implode())
    used, unused = worst.filter(~was_screened), worst.filter(was_screened)
    stage = "matching and calibration" if design.options.balance else "matching"
    opening = f"after {stage} the arms differ by over {MOST_IMBALANCE} standard deviations in"
    found = []
    if used.height:
        found.append(
            f"Leftover imbalance: {opening} {_differences(used)}. The adjusted estimate relies on "
            f"regression for that.{_to_balance(design.options)}{_to_match_closer(design, used)}"
        )
    if unused.height:
        found.append(
            f"Leftover imbalance in screened covariates: {opening} {_differences(unused)}. They were "
            "set aside as noise, so nothing corrects for that, and the estimate is biased if they "
            f"do affect the outcome. Compare it with the one from {option('screen', False)}."
        )
    return found


def imbalance_before_calibration(balance: pl.DataFrame, explained: Collection[str]) -> list[str]:
    """Calibration makes means agree, but does not bring the members of a group any closer."""
    if "smd_matched" not in balance.columns:
        return []
    lines = balance.filter(pl.col("smd_after").abs() <= MOST_IMBALANCE)
    worst = _unbalanced(lines, "smd_matched", explained)
    if worst.is_empty():
        return []
    return [
        f"Imbalance before calibration: matching left the arms over {MOST_IMBALANCE} standard "
        f"deviations apart in {_differences(worst)}. The weights remove that, but the groups do "
        "not, so read the effects of single groups with care."
    ]


def _unbalanced(balance: pl.DataFrame, column: str, explained: Collection[str]) -> pl.DataFrame:
    """Each such covariate's worst line, with the difference as `smd`."""
    # A unit with a gap is matched to units without one, which unbalances gaps that fell at random.
    is_gap = pl.col("level").eq_missing(MISSING_LEVEL)
    lines = balance.filter(
        pl.col(column).abs() > MOST_IMBALANCE,
        ~is_gap | (pl.col("smd_before").abs() > MOST_IMBALANCE),
        ~pl.col("covariate").is_in(pl.Series(list(explained), dtype=pl.String).implode()),
    )
    return worst_lines(lines, column).with_columns(is_gap=is_gap, smd=pl.col(column))


def _to_balance(options: Options) -> str:
    if options.balance:
        return ""
    remedy = option("design", "balanced") if options.design == "paper" else option("balance", True)
    return f" {remedy} balances all covariates at once."


def _differences(lines: pl.DataFrame) -> str:
    rows = lines.select("covariate", "is_gap", "smd").rows()
    return listing((f"{'missing ' if gap else ''}{name} ({smd:.2f})" for name, gap, smd in rows), 5)


def _to_match_closer(design: Design, lines: pl.DataFrame) -> str:
    """A remedy for the worst covariate that has one."""
    options, encoder = design.options, design.encoder
    for name in filter(encoder.inputs.__contains__, lines.filter(~pl.col("is_gap"))["covariate"]):
        j = encoder.names.index(name)
        covariate, kept = encoder.covariates[j], design.counts.kept[j] / design.counts.matched
        binned = covariate.cuts is not None
        if binned and METHODS[options.method].by_distance:
            continue
        if name not in options.exact and kept < 0.9:
            remedy = option("exact", [*options.exact, name])
        elif binned and isinstance(rule := _bins_of(options, name), int):
            others = options.bins if isinstance(options.bins, dict) else {}
            remedy = option("bins", {**others, name: 2 * rule})
        else:
            continue
        return f" {remedy} narrows the difference in {name}, but may widen others or match fewer units."
    return ""


def _bins_of(options: Options, name: str) -> object:
    return options.bins.get(name, DEFAULT_BINS) if isinstance(options.bins, dict) else options.bins
