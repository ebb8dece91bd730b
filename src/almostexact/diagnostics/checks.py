"""Every warning about a study, the gravest first."""

from dataclasses import dataclass

import numpy as np

from almostexact.backends.memory import only_part
from almostexact.diagnostics import covariates, matches, overlap, repeats, survey, values
from almostexact.diagnostics.balance import balances
from almostexact.diagnostics.curves import unproportional_hazards
from almostexact.diagnostics.evidence import Evidence, gather_evidence
from almostexact.inference.design import Design
from almostexact.inference.weights import ARMS, Weights
from almostexact.options import Options
from almostexact.reading.read_options import ReadOptions
from almostexact.runtime.arrays import Floats
from almostexact.study import Study

QUOTING = ("Split labels:", "Code for missing:")  # all but their first sentence may quote the data


@dataclass(frozen=True)
class InputFaults:
    warnings: list[str]
    covariates: set[str]  # whose imbalance these account for


def input_faults(evidence: Evidence, options: Options, reading: ReadOptions) -> InputFaults:
    repeated = dict(filter(None, [repeats.repeated_units(evidence.units)]))
    copies = values.outcome_copies(evidence, options)
    split = covariates.split_labels(evidence, reading)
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
        *survey.weights_warning(evidence.probe.covariates, options),
        *split.values(),
        *unfilled.values(),
        *binned.values(),
        *(repeated.values() or copied),
    ]
    return InputFaults(warnings, {*copies, *repeated, *split, *apart})


def warnings_of(study: Study, estimand: str) -> list[str]:
    known = study.results.warnings
    if estimand not in known and study.rows is not None:
        known[estimand] = _warnings(study, estimand)
    return known.get(estimand, [])


def _warnings(study: Study, estimand: str) -> list[str]:
    design, (evidence, faults) = study.design, _input_checks(study)
    found = [*faults.warnings]
    found += dict.fromkeys(text for own in design.importances for text in own.warnings)
    if not design.counts.groups:
        return [matches.nothing_matched(design, evidence), *found]
    (balance,), offered = balances(study, [estimand]), design.counts.offered
    arms = [int(arm) for arm in ARMS[estimand]]
    targets = float(_targets(design)[arms].sum())
    apart, share_apart = overlap.no_counterpart(design, estimand)
    share = targets / offered[arms].sum()
    found += [*apart, *overlap.extrapolation(design, estimand)]
    if not apart or share + share_apart < matches.LEAST_MATCHED:
        found += matches.poor_overlap(design, evidence, share, estimand)
    for donors in (1 - arm for arm in arms):
        size = balance["ess_treated" if donors else "ess_control"][0]
        found += matches.extreme_weights(
            study.options, size, offered[donors], targets, bool(donors)
        )
    found += matches.leftover_imbalance(design, balance, faults.covariates)
    found += matches.imbalance_before_calibration(balance, faults.covariates)
    for name in study.options.events:
        found += unproportional_hazards(study.estimation(outcome=name), estimand)
    if study.options.ratio is not None and (doubt := only_part(design.runs[0]).groups.doubt):
        found.append(doubt)
    return found


def _targets(design: Design) -> Floats:
    """By arm. A unit that was matched in some runs and not in others counts in part."""
    if len(design.runs) == 1:
        return design.counts.statuses[:, 0].astype(float)
    return design.backend.total(design.weights.map(_targets_in), "Counting")


def _targets_in(weights: Weights) -> Floats:
    return np.bincount(weights.treated, weights.runs[0].times_weight(weights.targets, -1), 2)


def why_nothing_matched(study: Study) -> str:
    return matches.nothing_matched(study.design, _input_checks(study)[0])


def _input_checks(study: Study) -> tuple[Evidence, InputFaults]:
    if study.results.input_checks is None:
        evidence = gather_evidence(study)
        study.results.input_checks = evidence, input_faults(evidence, study.options, study.reading)
    return study.results.input_checks
