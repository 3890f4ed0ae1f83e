"""A survey's operator: its field, and what that field needs to be told."""

from dataclasses import dataclass, field, replace
from typing import Any

from terasolve import checks, problems
from terasolve.arrays import Array
from terasolve.errors import TerasolveError
from terasolve.operators.operator import Operator
from terasolve.problems.gravity import COMPONENTS as OF_GRAVITY
from terasolve.problems.gridded import DECAYS
from terasolve.problems.magnetic import COMPONENTS as OF_MAGNETICS
from terasolve.problems.magnetic import directions
from terasolve.spaces.grid import Grid
from terasolve.spaces.mesh import Mesh

_INDUCING = ("intensity", "inclination", "declination")
KEYWORDS = (*_INDUCING, "component", "magnetisation")
_LABELS = {"gravity": "density contrast (kg/m³)", "magnetic": "susceptibility (SI)"}


@dataclass(frozen=True)
class Physics:
    """``keywords`` are those of the function in `problems` that has the field's name."""

    name: str
    keywords: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        checks.choice("field", self.name, _LABELS)
        for key in self.keywords:
            checks.choice("keyword of a field", key, KEYWORDS)
        if {key in self.keywords for key in _INDUCING} != {self.name == "magnetic"}:
            raise TerasolveError(
                "A magnetic survey, and only that, needs intensity, inclination and declination."
            )
        if "component" in self.keywords:
            known = OF_GRAVITY if self.name == "gravity" else OF_MAGNETICS
            checks.choice("component", self.keywords["component"], known)
        if "magnetisation" in self.keywords:
            if self.name != "magnetic":
                raise TerasolveError("Only a magnetic survey has a magnetisation.")
            directions(self.keywords["magnetisation"])

    @property
    def properties(self) -> int:
        """How many each cell has."""
        return 3 if isinstance(self.keywords.get("magnetisation"), str) else 1

    @property
    def decay(self) -> float:
        """The default exponent of the depth weights."""
        gradient = self.name == "gravity" and self.keywords.get("component", "z") != "z"
        return DECAYS["gradient" if gradient else self.name]

    @property
    def label(self) -> str:
        return "effective " * ("magnetisation" in self.keywords) + _LABELS[self.name]

    def turned(self, degrees: float) -> "Physics":
        """For a map whose north is so far clockwise of the north that the angles count from."""
        if not degrees or self.name != "magnetic":
            return self
        turned = {"declination": (self.keywords["declination"] - degrees + 180) % 360 - 180}
        if "magnetisation" in self.keywords and self.properties == 1:
            inclination, declination = self.keywords["magnetisation"]
            turned["magnetisation"] = inclination, (declination - degrees + 180) % 360 - 180
        return replace(self, keywords=self.keywords | turned)

    def operator(self, stations: Array, grid: Grid | Mesh, fft: bool | None) -> Operator:
        A: Operator = getattr(problems, self.name)(stations, grid, fft=fft, **self.keywords)
        return A
