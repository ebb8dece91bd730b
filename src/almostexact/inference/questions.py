"""What a caller asks about an effect."""

from dataclasses import dataclass, replace

INTERVALS = ("population", "sample")
SCALES = ("difference", "ratio", "odds", "hazard", "rmst")
OF_TIMES = ("hazard", "rmst")
ON_LOG_SCALE = ("ratio", "odds", "hazard")


@dataclass(frozen=True)
class Question:
    estimand: str = "att"
    adjust: bool = True
    scale: str = "difference"
    horizon: float | None = None  # of a time to an event, on any scale but the hazard
    cluster: str | None = None  # by default the study's
    level: float = 0.95
    interval: str = "population"

    @property
    def basic(self) -> "Question":
        """The simplest question that is answered from the same sums."""
        scale = self.scale if self.scale in OF_TIMES else "difference"
        return replace(self, scale=scale, level=0.95, interval="population")
