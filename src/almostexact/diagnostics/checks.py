"""Every warning about a study, the gravest first."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from almostexact.diagnostics import covariates, matches, repeats, values
from almostexact.diagnostics.evidence import HEAD, Evidence, extremes, probe_ranks
from almostexact.diagnostics.matches import Matched
from almostexact.estimation.study import Study
from almostexact.estimation.weighting import ARMS, effective_size
from almostexact.options import Options
from almostexact.reading.hints import Hints

QUOTING = ("Split labels:", "Code for missing:")  # all but their first sentence may quote the data


@dataclass(frozen=True)
class InputFaults:
    warnings: list[str]
    covariates: set[str]  # whose imbalance these account for


def input_faults(evidence: Evidence, options: Options, hints: Hints) -> InputFaults:
    repeated = dict(filter(None, [repeats.repeated_units(evidence.units)]))
    copies = values.outcome_copies(evidence.probe, options)
    split = covariates.split_labels(evidence, hints)
    # The arms never share a patient. A few wards, each in one arm, are a fault of their own.
    ids = [c.name for c in evidence.probe.covariates if c.name in repeated and c.size >= 20]
    apart = covariates.separating(evidence, {*ids, *split})
    binned = covariates.binned_codes(evidence, options, {*repeated, *apart})
    unfilled = covariates.written_once(evidence.head, options)
    has_quantities = any(c.cuts is not None for c in evidence.probe.covariates)
    copied = (
        []
        if options.id or options.cluster
        else repeats.duplicated_rows(evidence.fingerprints, has_quantities)
    )
    warnings = [
        *dict.fromkeys(copies.values()),
        *dict.fromkeys(apart.values()),
        *values.codes_for_missing(evidence, options),
        *split.values(),
        *unfilled.values(),
        *binned.values(),
        *(repeated.values() or copied),
    ]
    return InputFaults(warnings, {*copies, *repeated, *split, *apart})


def dangers(study: Study, estimand: str) -> list[str]:
    matched, faults = _examined(study)
    found = [*faults.warnings]
    found += dict.fromkeys(text for run in study.runs for text in run.importance.warnings)
    weighting, treated = study.weighting, study.sample.treated
    if not study.shown.matched.any():
        return [matches.nothing_matched(matched), *found]
    offered = weighting.roles(estimand)[0] & ~study.shown.held
    targets = float(weighting.targets[offered].sum())
    found += matches.poor_overlap(matched, targets / np.count_nonzero(offered), estimand)
    weights = weighting.weights(estimand)
    for arm in ARMS[estimand]:
        own = weights[(treated != arm) & ~study.shown.held]
        found += matches.extreme_weights(
            study.options, effective_size(own), len(own), targets, not arm
        )
    return found + matches.leftover_imbalance(matched, study.balance(estimand), faults.covariates)


def att_dangers(
    matched: Matched, hints: Hints, learning: list[str], balance: pl.DataFrame
) -> list[str]:
    """The same, from the sums of a sharded run."""
    faults, census = input_faults(matched.evidence, matched.options, hints), matched.census
    found = [*faults.warnings, *learning]
    if not census.groups:
        return [matches.nothing_matched(matched), *found]
    offered, targets = census.statuses[:, :2].sum(axis=1), census.statuses[1, 0]
    found += matches.poor_overlap(matched, targets / offered[1], "att")
    found += matches.extreme_weights(
        matched.options, balance["ess_control"][0], offered[0], targets, False
    )
    return found + matches.leftover_imbalance(matched, balance, faults.covariates)


def why_nothing_matched(study: Study) -> str:
    return matches.nothing_matched(_examined(study)[0])


def _examined(study: Study) -> tuple[Matched, InputFaults]:
    if not study.examined:
        evidence, screened = evidence_of(study), study.analyses[0].screened
        matched = Matched(study.options, evidence, study.census, screened, study.limit, study.stop)
        study.examined.append((matched, input_faults(evidence, study.options, study.hints)))
    return study.examined[0]


def evidence_of(study: Study) -> Evidence:
    sample, table, encoded = study.sample, study.table, study.encoded
    arms = np.flatnonzero(~sample.treated), np.flatnonzero(sample.treated)
    sizes = np.array(list(map(len, arms)))
    probed = np.sort(
        np.concatenate([rows[own] for rows, own in zip(arms, probe_ranks(sizes), strict=True)])
    )
    head, treated = replace(table, frame=table.frame.head(HEAD)), encoded.arms.treated
    names = repeats.unit_columns(head, treated[:HEAD], study.options, sample.covariates)
    return Evidence(
        probe=sample if len(probed) == sample.rows else sample.take(probed),
        sizes=sizes,
        labels=encoded.arms.labels,
        extremes=extremes(sample.outcome),
        fingerprints=repeats.fingerprints(sample, sample.rows),
        head=head,
        units=[repeats.Units.of(table.frame[name], treated, encoded.arms.known) for name in names],
    )
