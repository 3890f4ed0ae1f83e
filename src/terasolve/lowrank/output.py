"""From a finished sketch to the operator that users get, in memory or in a store."""

import functools
import zlib

import numpy as np

from terasolve.arrays import Array, norm, spans
from terasolve.lowrank.sketch import Factors, Sketch
from terasolve.lowrank.tall import Tall, Workspace, product
from terasolve.operators.lowrank import LowRank
from terasolve.operators.operator import Operator
from terasolve.store.chunks import METADATA, Json, Layout, chunk_name
from terasolve.store.location import Location
from terasolve.store.manifest import Draft

#: Columns that stand in for the dropped triplets when a solve estimates its model error.
_TAIL = 8


def truncate(
    operator: Operator,
    sketch: Sketch,
    factors: Factors,
    rank: int,
    draft: Draft | None,
    options: Json,
) -> LowRank:
    """Keep the leading triplets, and a trace of the others."""
    errors, seen = sketch.errors(factors)
    # A pair of singular vectors has a free sign or phase. Tying it to a probe makes it repeat.
    phases = np.exp(1j * np.angle(seen)) if np.iscomplexobj(seen) else np.where(seen < 0, -1, 1)
    to_U, to_V, s = factors.to_U * phases, factors.to_V * phases, factors.s
    inherited = float(getattr(operator, "error", 0.0))
    beyond = slice(min(rank, s.size - 1), None)
    mixing, tail = _tail(s, beyond, float(errors[rank]), inherited, sketch.seed)
    parts = {
        "U": (factors.left, to_U[:, :rank], sketch.data),
        "V": (factors.right, to_V[:, :rank], sketch.model),
        "tail_U": (
            factors.left,
            to_U[:, beyond] @ (_unit(s[beyond])[:, None] * mixing),
            sketch.data,
        ),
        "tail_V": (factors.right, to_V[:, beyond] @ mixing, sketch.model),
    }
    facts: Json = {
        "error": float(errors[rank]),
        "source_error": inherited,
        "tail": tail,
        "passes": sketch.passes.count,
    }
    if draft is None:
        arrays = {
            name: space.times(tall, small).rows(slice(0, space.height))
            for name, (tall, small, space) in parts.items()
        }
        return LowRank.held(arrays, s[:rank], operator.grid, facts)
    written = {name: _write(*part, draft, name) for name, part in parts.items()}
    (draft.location / "scratch").remove()
    facts |= {"shape": operator.shape, "dtype": operator.dtype.name, "options": options}
    nbytes = sum(record["bytes"] for record in written.values())
    store = draft.commit({**facts, "factors": written}, operator.grid, {"s": s[:rank]}, nbytes)
    return LowRank.stored(store)


def _unit(s: Array) -> Array:
    return s / s[0] if s[0] else np.ones_like(s)


def _tail(s: Array, beyond: slice, error: float, inherited: float, seed: int) -> tuple[Array, Json]:
    """Orthonormal mixtures of the dropped triplets, and their scale to stand for the error."""
    dropped = s[beyond]
    count = min(_TAIL, dropped.size)
    mixing = np.linalg.qr(np.random.default_rng(seed).standard_normal((dropped.size, count)))[0]
    mixed = norm(_unit(dropped)[:, None] * mixing)
    whole = norm(s[: beyond.start]) / max(1 - error**2, 1e-16) ** 0.5 if beyond.start else s[0]
    lost = whole * np.hypot(error, inherited)
    # What lies far beyond the sketch is damped more than what is in it, so it counts in part.
    size = min(lost, (lost * max(norm(dropped), whole * inherited)) ** 0.5)
    scale = float(size / mixed)
    return mixing, {"scale": scale, "stiffness": min(1.0, float(dropped[0] / (scale or 1.0)) ** 2)}


def _write(tall: Tall, small: Array, space: Workspace, draft: Draft, name: str) -> Json:
    """Store tall · small in panels. Returns the manifest's entry."""
    shape = tall.shape[0], small.shape[1]
    # Equal panels, since Zarr pads a short last one.
    count = -(-shape[0] // space.panel_rows(tall.shape[1]))
    layout = Layout(shape, (-(-shape[0] // count), shape[1]), tall.dtype.name, None)
    location = draft.location / name
    location.write_all({METADATA: layout.metadata()})
    write = functools.partial(_write_panel, tall, small, location, layout)
    checksums = space.over_panels(write, spans(shape[0], layout.chunks[0]))
    nbytes = len(checksums) * layout.chunks[0] * shape[1] * tall.dtype.itemsize
    return {
        "path": f"{draft.name}/{name}",
        "shape": shape,
        "chunks": layout.chunks,
        "crc32": checksums,
        "bytes": nbytes + len(layout.metadata()),
    }


def _write_panel(tall: Tall, small: Array, location: Location, layout: Layout, rows: slice) -> int:
    stored = layout.encode(product(tall, small, rows))
    location.write_all({chunk_name(rows.start // layout.chunks[0], 0): stored})
    return zlib.crc32(stored)
