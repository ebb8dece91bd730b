"""Covariates that were read as they are written, and yet mislead."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection

import numpy as np
import polars as pl

from almostexact.diagnostics.evidence import Evidence
from almostexact.encoding.data import Covariate
from almostexact.errors import listing, option, shorten
from almostexact.options import Options
from almostexact.reading.read_options import ReadOptions
from almostexact.reading.table import Table
from almostexact.runtime.arrays import Bools, Floats, Ints

LEAST_OVERLAP = 0.05  # the share of the smaller arm that has a counterpart
_FEWEST = 10  # rows of each arm, below which anything may be chance
_MOST_LABELS = 20_000

Found = dict[str, str]  # a covariate, and the warning about it


def _by_arm(codes: Ints, treated: Bools, size: int) -> Ints:
    return np.bincount(2 * codes.astype(np.intp) + treated, minlength=2 * size).reshape(-1, 2)


def separating(evidence: Evidence, passed_over: Collection[str]) -> Found:
    probe, weights = evidence.probe, evidence.weights
    if evidence.sizes.min() < _FEWEST:
        return {}

    def overlap(codes: Ints, size: int, treated: Bools) -> float:
        return (_by_arm(codes, treated, size) * weights).min(axis=1).sum() / evidence.sizes.min()

    names = []
    for covariate, codes in zip(probe.covariates, probe.codes, strict=True):
        size = covariate.size + 1
        found = overlap(codes, size, probe.treated)
        # A bin can straddle the value at which the arms part. Among many levels, none need overlap.
        if covariate.values is not None and found < 0.9:
            found = min(found, _overlap_of_values(covariate.values, evidence))
        if found < LEAST_OVERLAP:
            shuffled = np.random.default_rng(0).permutation(probe.treated)
            if overlap(codes, size, shuffled) > 0.5:
                names.append(covariate.name)
    names = [name for name in names if name not in passed_over]
    text = (
        f"Separation: {listing(names)} {'separates' if len(names) == 1 else 'each separate'} the arms, "
        "so its effect and the treatment's cannot be told apart, and the interval means nothing. "
        "If it is the treatment under another name, or follows from it, leave it out of "
        f"{option('covariates')}. If it is a confounder, these data cannot give the effect."
    )
    return dict.fromkeys(names, text)


def _overlap_of_values(values: Floats, evidence: Evidence) -> float:
    """At the threshold that parts the arms best."""
    treated, known = evidence.probe.treated, ~np.isnan(values)
    distinct, codes = np.unique(values[known], return_inverse=True)
    below = (_by_arm(codes, treated[known], len(distinct)) * evidence.weights).cumsum(axis=0)
    gaps = np.bincount(treated[~known], minlength=2) * evidence.weights
    shared = below.min(axis=1) + (below[-1:] - below).min(axis=1)
    return float(shared.min(initial=np.inf) + gaps.min()) / evidence.sizes.min()


def binned_codes(evidence: Evidence, options: Options, passed_over: Collection[str]) -> Found:
    """Columns that were cut into bins unasked, where it matters that their own values agree."""
    probe, found = evidence.probe, {}
    chosen = options.bins if isinstance(options.bins, dict) else {}
    for covariate in probe.covariates:
        name = covariate.name
        if covariate.values is None or name in chosen or name in passed_over:
            continue
        known = ~np.isnan(covariate.values)
        values = covariate.values[known]
        if not np.array_equal(values, np.rint(values)):
            continue
        distinct, codes = np.unique(values, return_inverse=True)
        rule = option("bins", {name: None})
        if name in options.exact and len(distinct) < 0.5 * len(values):
            found[name] = (
                f"Exact only by bin: {name} is in {option('exact')}, but its numbers were cut into "
                f"{covariate.size} bins, so units agree on it only by bin. If they are codes, keep "
                f"them apart with {rule}. If bins are meant, say so, as in "
                f"{option('bins', {name: covariate.size})}."
            )
        elif probe.outcome is not None and _are_codes(
            codes, probe.treated[known], probe.outcome[known]
        ):
            found[name] = (
                f"Codes in bins: {name} was cut into bins like a quantity, but neighbouring values "
                "differ widely in both treatment and outcome, as codes do. Units agree on it only by "
                f"bin, which biases the effect. Keep its values apart with {rule}."
            )
    return found


def _are_codes(codes: Ints, treated: Bools, outcome: Floats) -> bool:
    if len(codes) < 3 * (codes.max(initial=0) + 1) or treated.all() or not treated.any():
        return False
    centred = outcome - np.where(treated, outcome[treated].mean(), outcome[~treated].mean())
    return _is_rough(codes, centred, 5, 0.1) and _is_rough(codes, treated.astype(float), 2, 0.01)


def _is_rough(codes: Ints, values: Floats, least_score: float, least_share: float) -> bool:
    """Whether the mean at each code strays from its neighbours' by more than noise explains.

    The score is about a standard normal if the means follow a smooth curve. The share is that of
    the variance which the roughness accounts for.
    """
    rows = np.bincount(codes)
    means = np.bincount(codes, values) / rows
    noise = np.sum((values - means[codes]) ** 2) / (len(codes) - len(rows))
    bends = (means[:-2] - 2 * means[1:-1] + means[2:]) ** 2
    scales = 1 / rows[:-2] + 4 / rows[1:-1] + 1 / rows[2:]
    if len(bends) < 8 or not values.var():
        return False
    # Medians, since a single step in the curve is no roughness. 0.455 is that of a chi-square.
    ratio = np.median(bends / scales) / 0.455 / max(noise, 1e-12 * values.var())
    rough = np.median(bends) / 0.455 / 6 * (1 - 1 / max(ratio, 1))
    score = np.log(max(ratio, 1)) * np.sqrt(len(bends)) / 2.7
    return bool(score > least_score and rough > least_share * values.var())


def split_labels(evidence: Evidence, reading: ReadOptions) -> Found:
    """Levels that are one value written in two ways."""
    found = {}
    for covariate, codes in zip(evidence.probe.covariates, evidence.probe.codes, strict=True):
        if covariate.cuts is not None or reading.verbatim(covariate.name):
            continue
        for how, pair in _alike(covariate):
            counts = _by_arm(codes, evidence.probe.treated, covariate.size + 1)[list(pair)]
            shares = counts[:, 1] / np.maximum(counts.sum(axis=1), 1)
            # Case can matter, as in the genotypes Aa and aa, unless each arm has its own.
            if how == "letter case" and (np.ptp(shares) < 0.8 or counts.sum(axis=1).min() < 5):
                continue
            one, other = (shorten(repr(covariate.levels[k]), 30) for k in pair)
            found[covariate.name] = (
                f"Split labels: some values of {covariate.name} differ only in {how}, and count as "
                f"different. Examples are {one} and {other}. If they are the same, write them alike."
            )
            break
    return found


def _alike(covariate: Covariate) -> list[tuple[str, tuple[int, int]]]:
    levels = covariate.levels.head(_MOST_LABELS)
    if levels.dtype.is_float():
        values = levels.to_numpy()
        close = np.diff(values) < 1e-7 * np.abs(values[1:])
        fractions = values[1:] != np.rint(values[1:])
        near = np.flatnonzero(close & (fractions | (values[:-1] != np.rint(values[:-1]))))
        return [("rounding error", (k, k + 1)) for k in near.tolist()[:1] if len(values) < 1000]
    if levels.dtype != pl.String:
        return []
    places = defaultdict(list)
    for k, label in enumerate(levels):
        spaced = " ".join(unicodedata.normalize("NFC", label).replace("\u200b", "").split())
        places["spaces", spaced].append(k)
        places["letter case", spaced.casefold()].append(k)
        places["a decimal point", re.sub(r"^(\d+)\.0$", r"\1", spaced)].append(k)
    return [(how, (own[0], own[1])) for (how, _), own in places.items() if len(own) > 1]


def written_once(head: Table, options: Options) -> Found:
    """Columns whose value is written on the first row of its group alone, as in a printed table."""
    named, found = options.covariates or options.fixed, {}
    for column in head.frame:
        name = column.name
        if 2 * column.null_count() < len(column) or (
            named and name not in (*named, *options.exact)
        ):
            continue
        if not (column.dtype in (pl.String, pl.Categorical, pl.Enum) or column.dtype.is_numeric()):
            continue
        rows, values = column.is_not_null().arg_true().to_numpy(), column.drop_nulls()
        if (
            len(rows) < 2
            or rows[0]
            or (np.diff(rows) == 1).any()
            or (values == values.shift()).any()
        ):
            continue
        share = len(rows) / len(column)
        # The chance that gaps at random fill the first row, and never two rows in turn.
        if share * (1 - share) ** len(rows) < 0.012 and name not in options.measured:
            found[name] = (
                f"Unfilled column: {name} has a value on its first row and then only now and again, "
                "as if each stood for the blank rows below it. Those rows count as missing. If the "
                "values are meant for them too, fill them down."
            )
    return found
