"""What a dry run predicts."""

from dataclasses import dataclass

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
        Good to a factor of about two.
    """

    stored_bytes: int
    memory: int
    passes: int
    seconds: float

    def _facts(self) -> dict[str, str]:
        long = self.seconds >= 120
        return {
            "stored size": format_bytes(self.stored_bytes),
            "memory": format_bytes(self.memory),
            "passes": f"{self.passes:,}",
            "expected time": f"{self.seconds / 60:,.0f} min" if long else f"{self.seconds:.3g} s",
        }
