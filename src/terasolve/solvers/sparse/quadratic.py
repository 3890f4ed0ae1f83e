"""The smooth part of an objective: ‖K z − d‖² + damping ‖z‖² + smoothing ‖L z‖² − 2 pushᴴ z."""

from dataclasses import dataclass
from typing import Protocol

from terasolve.arrays import Array
from terasolve.solvers.conjugate import Iterate
from terasolve.solvers.system import System


@dataclass(frozen=True)
class Quadratic:
    """Gradients are halved, here and in all that uses this. Each method is one pass."""

    system: System
    damping: float
    data: Array
    push: Array | float = 0.0

    def at(self, z: Array) -> tuple[Array, Array]:
        """d − K z, and the gradient."""
        r, back = self.system.apply(z, self.data)
        return -r, back + self.system.statement.penalty(z, self.damping) - self.push

    def along(self, direction: Array) -> tuple[Array, Array]:
        """K v, and the Hessian times v."""
        image, curved = self.system.apply(direction, None)
        return image, curved + self.system.statement.penalty(direction, self.damping)


class Convex(Protocol):
    """A solver with one parameter. Each call starts where the one before ended."""

    def minimise(self, smooth: Quadratic, weight: float, rtol: float) -> Iterate: ...

    def size(self, z: Array) -> float:
        """The norm that the parameter weighs."""
