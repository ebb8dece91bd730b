"""What a method of matching is: one class, which says what it supports and finds the groups."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from almostexact.backends.opening import not_offered
from almostexact.encoding.data import Covariate, EncodedData, Observations
from almostexact.importance.importance import Importance, given_weights
from almostexact.importance.learn import learn
from almostexact.matching.groups import Groups
from almostexact.matching.rules import Rules
from almostexact.options import Options
from almostexact.runtime.arrays import Bools


class Matcher(ABC):
    name: ClassVar[str]  # as `method` takes it
    title: ClassVar[str]
    sources: ClassVar[tuple[str, ...]] = ("dieng2019",)  # keys in reporting/citations.py
    description: ClassVar[str]  # for the methods paragraph of a report
    supports: ClassVar[frozenset[str]]  # of the options that not every method takes
    by_distance: ClassVar[bool] = False  # members are near on quantities, and nothing is dropped
    drops_for_good: ClassVar[bool] = False  # so some sets of covariates are never tried

    def __init__(self, options: Options) -> None:
        self.options = options

    def tuning(self) -> str | None:
        """For the methods paragraph: a sentence on the options that are this method's own."""
        return None

    def check_options(self) -> None:  # noqa: B027
        """Refuse values that this method cannot take."""

    def check_sharded(self, engine: str) -> None:
        """Refuse to run on several partitions, unless that gives the answer that memory would."""
        reason = "its steps depend on all rows at once, so it needs them in memory"
        raise not_offered(engine, "method", self.name, reason)

    def check_covariates(self, covariates: Sequence[Covariate]) -> None:  # noqa: B027
        """Refuse covariates that this method cannot match on."""

    @property
    def encoding(self) -> Options:
        """The options to encode with."""
        return self.options

    def learn(self, training: Observations) -> Importance:
        """With fixed weights, `training` has no rows."""
        if self.options.fixed is not None:
            return given_weights(training.names, self.options.fixed)
        return learn(training, self.options)

    @abstractmethod
    def find_groups(
        self, data: EncodedData, offered: Bools, importance: Importance, rules: Rules
    ) -> Groups:
        """Match the `offered` rows."""
