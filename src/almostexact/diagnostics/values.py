"""Values that are not what they seem: the outcome among the covariates, and codes for missing."""

import numpy as np

from almostexact.diagnostics.covariates import Found
from almostexact.diagnostics.evidence import Evidence
from almostexact.encoding.arm_words import means_no_answer
from almostexact.encoding.data import Covariate, Observations
from almostexact.errors import listing, option
from almostexact.options import Options
from almostexact.runtime.arrays import Bools, Floats, Ints

_NINES = [10.0**k - d for k in range(2, 10) for d in (1, 2, 3)] + [88, 888, 8888, 99.9, 999.9]
_CODES = np.array([*_NINES, *np.negative(_NINES), -7, -8, -9])
_FEWEST = 30  # rows
_END = 100  # rows at each end of the outcome that decide which covariates get a closer look
_MOST_TERMS = 3  # of a sum that gives the outcome, such as after - before
_MOST_NUMBERS = 60


def outcome_copies(evidence: Evidence, options: Options) -> Found:
    found: Found = {}
    for name in (*options.outcomes, *options.events.values()):
        values = evidence.measures[name]
        known = np.flatnonzero(~np.isnan(values)) if np.isnan(values).any() else None
        found = _copies(Observations.of(evidence.probe, values, known), name) | found
    return found


def _copies(probe: Observations, name: str) -> Found:
    outcome = probe.outcome
    if outcome is None or probe.rows < _FEWEST or not np.ptp(outcome):
        return {}
    order = np.argsort(outcome)
    ordered = (outcome[order] - outcome.mean()) / np.ptp(outcome)
    treated = probe.treated[order]
    low = order[: min(_END, np.count_nonzero(ordered < ordered[-1]), probe.rows // 3)]
    high = order[::-1][: min(_END, np.count_nonzero(ordered > ordered[0]), probe.rows // 3)]
    names = [
        covariate.name
        for covariate, codes in zip(probe.covariates, probe.codes, strict=True)
        if _differ(codes[low], codes[high], covariate.size)
        and _is_copy(covariate, codes, order, ordered, treated)
    ]
    verb = "reproduces" if len(names) == 1 else "each reproduce"
    if not names:
        names, verb = _terms(probe, order, ordered), "together reproduce"
        verb = "reproduces" if len(names) == 1 else verb
    text = (
        f"Outcome among the covariates: {listing(names)} {verb} the outcome, {name}. "
        "Units that agree on that have the same outcome, which hides any effect. Leave whatever was "
        f"measured after the treatment out of {option('covariates')}."
    )
    return dict.fromkeys(names, text)


def _differ(low: Ints, high: Ints, missing: int) -> bool:
    """Whether the codes at the two ends of the outcome are mostly different, as a copy's are."""
    shares = [np.bincount(codes, minlength=missing + 1) / len(codes) for codes in (low, high)]
    return bool(np.minimum(*shares)[:missing].sum() < 0.45)


def _is_copy(
    covariate: Covariate, codes: Ints, order: Ints, outcome: Floats, treated: Bools
) -> bool:
    """`outcome` and `treated` are in `order`, which is that of the outcome."""
    codes = codes[order]
    known = codes < covariate.size
    changes = np.count_nonzero(np.diff(codes[known]))
    if changes > 2 * covariate.size + 2 * np.count_nonzero(outcome[1:] == outcome[:-1]):
        return False  # between different outcomes, a copy's code hardly ever changes
    if _determines(codes, outcome):
        return True
    if covariate.values is None:
        return _are_bands(codes[known], outcome[known], treated[known])
    return _is_monotone(covariate.values[order][known], outcome[known])


def _determines(codes: Ints, outcome: Floats) -> bool:
    """Whether each level, with missing as one, has an outcome of its own."""
    rows = np.bincount(codes)
    if np.count_nonzero(rows) > len(codes) / 3:
        return False
    residuals = outcome - (np.bincount(codes, outcome) / np.maximum(rows, 1))[codes]
    if np.count_nonzero(np.diff(outcome)) > 1:
        return bool(residuals.var() < 1e-6 * outcome.var())
    # An outcome of two values is recorded twice with a few slips.
    rarer = min(np.count_nonzero(outcome == end) for end in (outcome[0], outcome[-1]))
    return bool(rarer >= 10 and residuals.var() < 0.05 * outcome.var())


def _are_bands(codes: Ints, outcome: Floats, treated: Bools) -> bool:
    """Whether the levels are stretches of the outcome, with no gap between them."""
    steps = np.flatnonzero(np.diff(codes))
    rises = np.diff(outcome)
    if len(codes) < _FEWEST or not 0 < len(steps) < len(np.unique(codes)) or not rises[steps].all():
        return False
    inner = steps[(steps >= 10) & (steps < len(codes) - 11)]
    if not len(inner) or len(set(codes[treated]) & set(codes[~treated])) < 2:
        return False
    near = np.maximum(
        outcome[inner + 11] - outcome[inner + 1], outcome[inner] - outcome[inner - 10]
    )
    least = rises[rises > 0].min()
    discrete = np.count_nonzero(rises) < len(codes) / 3
    return bool(np.mean(rises[inner] <= np.maximum(near, 1.01 * least * discrete)) > 0.5)


def _is_monotone(values: Floats, outcome: Floats) -> bool:
    """Whether the values only rise, or only fall, as the outcome does."""
    if len(values) < _FEWEST or not np.ptp(outcome):
        return False
    for signed in (values, -values):
        rises = np.diff(signed[np.lexsort((signed, outcome))])
        smaller_side = min(
            np.count_nonzero(outcome > outcome[0]), np.count_nonzero(outcome < outcome[-1])
        )
        if (rises >= 0).all() and smaller_side >= 10:
            return True
    return False


def _terms(probe: Observations, order: Ints, outcome: Floats) -> list[str]:
    """The few covariates of which the outcome is a weighted sum, with no part for the treatment."""
    chosen = [
        c for c in probe.covariates if c.values is not None and np.isnan(c.values).mean() < 0.3
    ]
    chosen = chosen[:_MOST_NUMBERS]
    rows = order[:: 1 + len(order) // 2000]
    design = np.column_stack([*(c.rescaled()[rows] for c in chosen), probe.treated[rows]])
    whole = ~np.isnan(design).any(axis=1)
    design, target = design[whole], outcome[:: 1 + len(order) // 2000][whole]
    if not chosen or len(design) < _FEWEST + 3 * len(chosen) or not np.ptp(target):
        return []
    design, target = design - design.mean(axis=0), target - target.mean()

    def fit(columns: Floats) -> tuple[Floats, float]:
        slopes = np.linalg.lstsq(columns.T @ columns, columns.T @ target, rcond=1e-12)[0]
        return slopes, float(np.mean((target - columns @ slopes) ** 2) / target.var())

    slopes, left = fit(design[:, :-1])
    if left > 1e-3 or (left > 1e-9 and fit(design)[1] < left * (1 - 10 / len(target))):
        return []
    sizes = np.abs(slopes) * design[:, :-1].std(axis=0) / target.std()
    names = [covariate.name for covariate, size in zip(chosen, sizes, strict=True) if size > 0.05]
    return names if len(names) <= _MOST_TERMS else []


def codes_for_missing(evidence: Evidence, options: Options) -> list[str]:
    probe, found = evidence.probe, []
    columns = {c.name: c.values for c in probe.covariates if c.values is not None}
    outcomes = {
        name: np.append(evidence.measures[name], evidence.extremes[name])
        for name in options.outcomes
    }
    for name, values in (outcomes | columns).items():
        if codes := _far_codes(values[~np.isnan(values)], name in outcomes):
            found.append(
                f"Code for missing: {name} has a value far from all others, of a kind that often "
                f"means missing. It is {listing(codes)}, and counts as an amount. "
                f"{_remedy(codes, evidence)}"
            )
    controls = evidence.labels[0].split(", ")
    odd = [label for label in controls if means_no_answer(label) or _is_code(label)]
    if odd and len(odd) < len(controls):
        found.append(
            f"Code for missing: the controls include rows whose {options.treatment} may be unknown. "
            f"It is {listing(odd)} there. {_remedy(odd, evidence)}"
        )
    return found


def _is_code(label: str) -> bool:
    return label in ("9", "-1") or label in (f"{code:g}" for code in _CODES)


def _remedy(codes: list[str], evidence: Evidence) -> str:
    how = f"use {option('na', codes)}" if evidence.head.file else "make it missing in the data"
    return f"If it means missing, {how}."


def _far_codes(values: Floats, is_outcome: bool) -> list[str]:
    codes = _CODES
    if len(values) < _FEWEST:
        return []
    if is_outcome and values.max() in (8, 9) and np.isin(values, [0, 1, 2, 8, 9]).all():
        codes = np.array([8, 9])
    if values.min() not in codes and values.max() not in codes:
        return []
    coded = np.isin(values, codes)
    rest = values[~coded]
    if len(rest) < _FEWEST or not (span := np.ptp(rest)):
        return []
    far = (values > rest.max() + span) | (values < rest.min() - span)
    if rest.min() >= 0 and rest.max() > 0:
        far |= values < 0
    return [f"{code:.10g}" for code in np.unique(values[coded & far])]
