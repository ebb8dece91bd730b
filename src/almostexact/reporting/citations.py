"""The articles that a methods paragraph cites, as a list of references and as BibTeX."""

import re
from dataclasses import dataclass

_LATEX = str.maketrans({"&": r"\&", "é": r"{\'e}", "á": r"{\'a}", "ě": r"{\v{e}}", "Š": r"{\v{S}}"})
_PLACE = re.compile(r"(?P<volume>\d+)(?:\((?P<number>\d+)\))?:(?P<pages>.+)")


@dataclass(frozen=True)
class Article:
    authors: str  # parted by semicolons
    year: int
    title: str
    journal: str
    place: str  # volume(number):pages

    @property
    def short(self) -> str:
        *others, last = names = [author.split(",")[0] for author in self.authors.split("; ")]
        if len(names) > 5:
            return f"{names[0]} et al., {self.year}"
        return f"{', '.join(others)}{' and ' if others else ''}{last}, {self.year}"

    def __str__(self) -> str:
        return f"{self.authors} ({self.year}). {self.title}. {self.journal}, {self.place}."

    def bibtex(self, key: str) -> str:
        place = _PLACE.fullmatch(self.place.replace("-", "--"))
        assert place is not None
        fields = {
            "author": self.authors.replace("; ", " and "),
            "title": f"{{{self.title}}}",
            "journal": self.journal,
            "year": str(self.year),
            **place.groupdict(),
        }
        lines = (
            f"  {name} = {{{text.translate(_LATEX)}}},\n" for name, text in fields.items() if text
        )
        return f"@article{{{key},\n{''.join(lines)}}}\n"


ARTICLES = {
    "dieng2019": Article(
        "Dieng, Awa; Liu, Yameng; Roy, Sudeepa; Rudin, Cynthia; Volfovsky, Alexander",
        2019,
        "Interpretable Almost-Exact Matching for Causal Inference",
        "Proceedings of Machine Learning Research",
        "89:2445-2453",
    ),
    "wang2021": Article(
        "Wang, Tianyu; Morucci, Marco; Awan, M. Usaid; Liu, Yameng; Roy, Sudeepa; Rudin, "
        "Cynthia; Volfovsky, Alexander",
        2021,
        "FLAME: A Fast Large-scale Almost Matching Exactly Approach to Causal Inference",
        "Journal of Machine Learning Research",
        "22(31):1-41",
    ),
    "parikh2022": Article(
        "Parikh, Harsh; Rudin, Cynthia; Volfovsky, Alexander",
        2022,
        "MALTS: Matching After Learning to Stretch",
        "Journal of Machine Learning Research",
        "23(240):1-42",
    ),
    "rosenbaum1984": Article(
        "Rosenbaum, Paul R.; Rubin, Donald B.",
        1984,
        "Reducing Bias in Observational Studies Using Subclassification on the Propensity Score",
        "Journal of the American Statistical Association",
        "79(387):516-524",
    ),
    "rosenbaum1989": Article(
        "Rosenbaum, Paul R.",
        1989,
        "Optimal Matching for Observational Studies",
        "Journal of the American Statistical Association",
        "84(408):1024-1032",
    ),
    "hainmueller2012": Article(
        "Hainmueller, Jens",
        2012,
        "Entropy Balancing for Causal Effects: A Multivariate Reweighting Method to Produce "
        "Balanced Samples in Observational Studies",
        "Political Analysis",
        "20(1):25-46",
    ),
    "wang2020": Article(
        "Wang, Yixin; Zubizarreta, José R.",
        2020,
        "Minimal Dispersion Approximately Balancing Weights: Asymptotic Properties and "
        "Practical Considerations",
        "Biometrika",
        "107(1):93-105",
    ),
    "abadie2006": Article(
        "Abadie, Alberto; Imbens, Guido W.",
        2006,
        "Large Sample Properties of Matching Estimators for Average Treatment Effects",
        "Econometrica",
        "74(1):235-267",
    ),
    "abadie2011": Article(
        "Abadie, Alberto; Imbens, Guido W.",
        2011,
        "Bias-Corrected Matching Estimators for Average Treatment Effects",
        "Journal of Business & Economic Statistics",
        "29(1):1-11",
    ),
    "friedman1991": Article(
        "Friedman, Jerome H.",
        1991,
        "Multivariate Adaptive Regression Splines",
        "The Annals of Statistics",
        "19(1):1-67",
    ),
    "chernozhukov2018": Article(
        "Chernozhukov, Victor; Chetverikov, Denis; Demirer, Mert; Duflo, Esther; Hansen, "
        "Christian; Newey, Whitney; Robins, James",
        2018,
        "Double/Debiased Machine Learning for Treatment and Structural Parameters",
        "The Econometrics Journal",
        "21(1):C1-C68",
    ),
    "barnard1999": Article(
        "Barnard, John; Rubin, Donald B.",
        1999,
        "Small-Sample Degrees of Freedom with Multiple Imputation",
        "Biometrika",
        "86(4):948-955",
    ),
    "bell2002": Article(
        "Bell, Robert M.; McCaffrey, Daniel F.",
        2002,
        "Bias Reduction in Standard Errors for Linear Regression with Multi-Stage Samples",
        "Survey Methodology",
        "28(2):169-181",
    ),
    "binder1983": Article(
        "Binder, David A.",
        1983,
        "On the Variances of Asymptotically Normal Estimators from Complex Surveys",
        "International Statistical Review",
        "51(3):279-292",
    ),
    "kaplan1958": Article(
        "Kaplan, E. L.; Meier, Paul",
        1958,
        "Nonparametric Estimation from Incomplete Observations",
        "Journal of the American Statistical Association",
        "53(282):457-481",
    ),
    "cox1972": Article(
        "Cox, D. R.",
        1972,
        "Regression Models and Life-Tables",
        "Journal of the Royal Statistical Society, Series B",
        "34(2):187-220",
    ),
    "andersen2010": Article(
        "Andersen, Per Kragh; Pohar Perme, Maja",
        2010,
        "Pseudo-observations in Survival Analysis",
        "Statistical Methods in Medical Research",
        "19(1):71-99",
    ),
    "sidak1967": Article(
        "Šidák, Zbyněk",
        1967,
        "Rectangular Confidence Regions for the Means of Multivariate Normal Distributions",
        "Journal of the American Statistical Association",
        "62(318):626-633",
    ),
}
