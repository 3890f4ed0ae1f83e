"""A survey's operator: its field, and what that field needs to be told."""

from dataclasses import dataclass, field, replace
from typing import Any

from terasolve import checks, problems
from terasolve.arrays import Array
from terasolve.errors import TerasolveError
from terasolve.operators.operator import Operator
from terasolve.problems.gridded import DECAYS
from terasolve.spaces.grid import Grid

_INDUCING = ("intensity", "inclination", "declination")
_LABELS = {"gravity": "density contrast (kg/m³)", "magnetic": "susceptibility (SI)"}


@dataclass(frozen=True)
class Physics:
    """``keywords`` are those of the function in `problems` that has the field's name."""

    name: str
    keywords: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        checks.choice("field", self.name, DECAYS)
        if {key in self.keywords for key in _INDUCING} != {self.name == "magnetic"}:
            raise TerasolveError(
                "A magnetic survey, and only that, needs intensity, inclination and declination."
            )

    @property
    def decay(self) -> float:
        """The default exponent of the depth weights."""
        return DECAYS[self.name]

    @property
    def label(self) -> str:
        return _LABELS[self.name]

    def turned(self, degrees: float) -> "Physics":
        """For a map whose north is so far clockwise of the north that the angles count from."""
        if not degrees or self.name != "magnetic":
            return self
        declination = (self.keywords["declination"] - degrees + 180) % 360 - 180
        return replace(self, keywords=self.keywords | {"declination": declination})

    def operator(self, stations: Array, grid: Grid, fft: bool | None) -> Operator:
        A: Operator = getattr(problems, self.name)(stations, grid, fft=fft, **self.keywords)
        return A
