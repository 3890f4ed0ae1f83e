"""What a solve has chosen to do, and what a dry run predicts."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from terasolve.cluster.memory import format_bytes
from terasolve.facts import Described


@dataclass(frozen=True, repr=False)
class Plan(Described):
    """What a solve with a ``store`` chose.

    Attributes
    ----------
    rtol : float
        The model accuracy aimed at.
    tol : float or None
        The row error of the compression, or None if nothing is compressed.
    rank : int or None
        The rank of the sketch or the factors that the method works with, if it needs any.
    refinements : int
        The passes of refinement that were expected.
    compressed : str or None
        Where the compressed matrix is, for `open_matrix`. It is None if nothing is compressed, or
        if the parts of a stack are held one by one, so that no store is the whole matrix.
    choices : dict of str
        Each choice in words, with its reason. The keys are ``"compress"``, ``"refine"`` and
        ``"rank"``, and where they apply ``"tol"``, ``"copy"``, ``"memory"`` and ``"defaults"``.
    """

    rtol: float
    tol: float | None
    rank: int | None
    refinements: int
    compressed: str | None
    choices: Mapping[str, str]

    def lines(self) -> list[str]:
        """The lines in which the plan is printed."""
        return [f"{name}: {words}" for name, words in self._among_facts().items()]

    def _facts(self) -> dict[str, str]:
        return {"rtol": f"{self.rtol:g}, from the full matrix's model", **self.choices}

    def _among_facts(self) -> dict[str, str]:
        """The plan's facts, named so that they can stand among those of a result."""
        return {f"plan, {name}": words for name, words in self._facts().items()}


@dataclass(frozen=True, repr=False)
class Forecast(Described):
    """The cost of a run, scaled up from sample rows. Nothing has been written.

    Attributes
    ----------
    stored_bytes : int
        The size of what would be written, and of a solve's model.
    memory : int
        The peak of the largest process, in bytes.
    passes : int
        Over the matrix that was given.
    seconds : float
        Good to a factor of about two. A solve's is rougher, since its passes are predicted.
    stages : dict of Forecast
        For a job or a planned solve, each stage's own.
    plan : Plan or None
        What a solve with a ``store`` would do.
    """

    stored_bytes: int
    memory: int
    passes: int
    seconds: float
    stages: Mapping[str, "Forecast"] = field(default_factory=dict)
    plan: Plan | None = None

    @classmethod
    def of_stages(cls, stages: Mapping[str, "Forecast"]) -> "Forecast":
        """The cost of stages that run one after another."""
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
        } | (self.plan._among_facts() if self.plan else {})
