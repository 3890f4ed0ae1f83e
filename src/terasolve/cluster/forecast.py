"""What a dry run predicts."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from terasolve.cluster.memory import format_bytes
from terasolve.facts import Described


@dataclass(frozen=True, repr=False)
class Forecast(Described):
    """The cost of a run, scaled up from sample rows. Nothing has been written.

    Attributes
    ----------
    stored_bytes : int
    memory : int
        The peak of the largest process, in bytes.
    passes : int
    seconds : float
        Good to a factor of about two. A solve's is rougher, since its passes are extrapolated.
    stages : dict of Forecast
        For a job, each stage's own.
    """

    stored_bytes: int
    memory: int
    passes: int
    seconds: float
    stages: Mapping[str, "Forecast"] = field(default_factory=dict)

    @classmethod
    def of_stages(cls, stages: Mapping[str, "Forecast"]) -> "Forecast":
        parts = stages.values()
        return cls(
            sum(part.stored_bytes for part in parts),
            max(part.memory for part in parts),
            sum(part.passes for part in parts),
            sum(part.seconds for part in parts),
            stages,
        )

    def _facts(self) -> dict[str, str]:
        long = self.seconds >= 120
        return {
            "stored size": format_bytes(self.stored_bytes),
            "memory": format_bytes(self.memory),
            "passes": f"{self.passes:,}",
            "expected time": f"{self.seconds / 60:,.0f} min" if long else f"{self.seconds:.3g} s",
        }
