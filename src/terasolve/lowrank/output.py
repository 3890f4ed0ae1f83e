"""From a finished sketch to the operator that users get, in memory or in a store."""

from dataclasses import dataclass

import numpy as np

from terasolve.arrays import Array, norm
from terasolve.lowrank.panels import write_panels
from terasolve.lowrank.sketch import Factors, Sketch
from terasolve.lowrank.tall import Tall, Workspace
from terasolve.operators.inheritance import Inheritance
from terasolve.operators.lowrank import LowRank
from terasolve.operators.operator import Operator
from terasolve.store.chunks import Json
from terasolve.store.manifest import Draft

#: Triplets kept beyond the rank, from which a solve estimates its model error.
_TAIL = 8


@dataclass(frozen=True)
class Triplets:
    """A ≈ (left · to_U) diag(s) (right · to_V)ᴴ, and the relative error at each rank from 0."""

    left: Tall
    to_U: Array
    s: Array
    right: Tall
    to_V: Array
    errors: Array


def triplets_of(sketch: Sketch, factors: Factors) -> Triplets:
    errors, seen = sketch.errors(factors)
    # A pair of singular vectors has a free sign or phase. Tying it to a probe makes it repeat.
    phases = np.exp(1j * np.angle(seen)) if np.iscomplexobj(seen) else np.where(seen < 0, -1, 1)
    to_U, to_V = factors.to_U * phases, factors.to_V * phases
    return Triplets(factors.left, to_U, factors.s, factors.right, to_V, errors)


def truncate(
    operator: Operator,
    found: Triplets,
    spaces: tuple[Workspace, Workspace],
    rank: int,
    passes: int,
    draft: Draft | None,
    options: Json,
    inheritance: Inheritance,
) -> LowRank:
    """Keep the leading triplets, and the next few as a sample of the others."""
    (data, model), to_U, to_V, s, errors = spaces, found.to_U, found.to_V, found.s, found.errors
    first = min(rank, s.size - 1)
    beyond = slice(first, first + _TAIL)
    sizes = s[beyond] / s[first] if s[first] else np.ones_like(s[beyond])
    # This scale would give the sample the norm of the whole error.
    scale = float(errors[rank] * norm(s[:rank]) / max(1 - errors[rank] ** 2, 1e-16) ** 0.5)
    scale /= norm(sizes)
    sides = [
        (found.left, {"U": to_U[:, :rank], "tail_U": to_U[:, beyond] * sizes}, data),
        (found.right, {"V": to_V[:, :rank], "tail_V": to_V[:, beyond]}, model),
    ]
    facts: Json = {
        "error": float(errors[rank]),
        "source_error": errors_before.typical
        if (errors_before := inheritance.total_errors)
        else 0.0,
        "tail": {"scale": scale, "stiffness": min(1.0, float(s[first] / (scale or 1.0)) ** 2)},
        "passes": passes,
    }
    if draft is None:
        arrays = {
            name: space.times(tall, small).rows(slice(0, space.height))
            for tall, smalls, space in sides
            for name, small in smalls.items()
        }
        return LowRank.held(arrays, s[:rank], operator.grid, facts, inheritance)
    written: Json = {}
    for tall, smalls, space in sides:
        paths = {f"{draft.name}/{name}": small for name, small in smalls.items()}
        written |= zip(smalls, write_panels(tall, paths, space, draft.root), strict=True)
    (draft.location / "scratch").remove()
    facts |= {"shape": operator.shape, "dtype": operator.dtype.name, "options": options}
    nbytes = sum(record["bytes"] for record in written.values())
    inherited, tables = inheritance.stored()
    facts |= {**inherited, "factors": written}
    store = draft.commit(facts, operator.grid, {"s": s[:rank], **tables}, nbytes)
    return LowRank.stored(store)
