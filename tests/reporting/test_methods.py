import re

import numpy as np
import pytest

from almostexact.reporting.citations import ARTICLES
from almostexact.reporting.methods import Methods
from tests.helpers import cohort, match, random_table

DATA = cohort(np.random.default_rng(0), 500)


def methods_of(result):
    return Methods([result.to_dict()], result._study.options, "1.0")


@pytest.mark.parametrize(
    ("options", "said", "unsaid"),
    [
        (
            {},
            ["DAME (Dieng, Liu", "age at quantiles, into 5 bins", "holdout of 125"],
            ["Wang", "strata"],
        ),
        ({"method": "flame", "flame_c": 0.3}, ["FLAME (Wang et al., 2021)", "C = 0.3"], ["Dieng"]),
        ({"method": "hybrid", "flame_steps": 2}, ["2021; Dieng", "at most 2 steps"], []),
        (
            {"method": "malts", "neighbors": 4},
            ["Volfovsky, 2022", "4 nearest"],
            ["bins", "giving up"],
        ),
        (
            {"design": "balanced"},
            ["10 strata", "Hainmueller", "cross-fitted"],
            ["holdout", "giving up"],
        ),
        ({"ratio": 2, "caliper": {"age": 5}}, ["up to 2 controls", "5 on age", "without repl"], []),
        ({"weights": dict.fromkeys([*"abc", "age"], 2)}, ["advance, as 2 for a"], ["learned"]),
        ({"bins": {"age": [40, 60]}, "exact": ["a"]}, ["age at 40", "exact on a"], ["quantiles"]),
        ({"min_matches": 3, "max_steps": 4}, ["needed 3 units", "stop after 4 sets"], []),
        ({"outcome": "z"}, ["rows with no outcome", "odds ratios"], ["Kaplan"]),
        ({"outcome": "time", "event": "died"}, ["Cox, 1972", "log-rank"], ["odds ratios"]),
        ({"cluster": "stratum"}, ["clustering by stratum (Bell"], ["Binder"]),
        ({"survey_weights": "w", "survey_strata": "stratum"}, ["weights in w", "Binder"], ["Bell"]),
        ({"missing": "impute", "imputations": 2, "screen": True}, ["2 times", "A screen"], []),
    ],
)
def test_the_paragraph_says_what_was_done_and_cites_what_it_names(options, said, unsaid):
    methods = methods_of(match(DATA, covariates=[*"abc", "age"], **options))
    (text,) = methods.paragraphs
    assert [own for own in said if own not in text] + [own for own in unsaid if own in text] == []
    keys = re.findall(r"@article\{(\w+),", methods.bibtex())
    assert keys == sorted(key for key, article in ARTICLES.items() if article.short in text)


def test_every_covariate_is_named():
    data = random_table(np.random.default_rng(0), 300, 70)
    (text,) = methods_of(match(data)).paragraphs
    assert set(re.findall(r"c\d\d", text)) == set(data.columns[:-2])


def test_bibtex_is_plain_text_with_balanced_braces():
    for key, article in ARTICLES.items():
        text = article.bibtex(key)
        assert text.isascii() and text.count("{") == text.count("}") and " & " not in text
