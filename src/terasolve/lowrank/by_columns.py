"""Products of a short, wide matrix with all of a sketch's vectors at once, by panels of columns.

A Aᴴ Q = Σₚ Aₚ (Aₚᴴ Q) needs no n × l matrix, and reads each panel Aₚ once. If A = C T has a basis,
which takes whole vectors, the panels are those of C. Then Cᴴ Q goes to scratch space, T Tᴴ is
applied to a few vectors at a time, and C is read again. Only the columns that C uses are kept.
"""

import functools
import uuid
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from terasolve.arrays import Array, DType, Scratch, aligned_empty, aligned_zeros, spans
from terasolve.cluster.runner import Runner, Workplace
from terasolve.lowrank.by_vectors import Done
from terasolve.lowrank.plan import Columns
from terasolve.lowrank.recut import Recut, recut
from terasolve.lowrank.tall import Tall, Tiled, Workspace, put
from terasolve.operators.block import Basis, Rows
from terasolve.operators.operator import Operator
from terasolve.operators.passes import Along
from terasolve.store.chunks import verified
from terasolve.store.location import Location


class ByColumns:
    """One matrix, re-cut by a first pass."""

    def __init__(
        self, operator: Operator, plan: Columns, scratch: Location, along: Along | None = None
    ) -> None:
        self.plan, self._scratch, runner = plan, scratch / uuid.uuid4().hex, plan.runner
        self.shape, self.dtype = operator.shape, operator.dtype
        #: Where n × l matrices live.
        self.model = Workspace(self.shape[1], self.dtype, runner, scratch / "model", plan.panel)
        self.model.batch = plan.batch
        placed, bases = operator._placed(runner)
        widths = {item.basis: item.block.shape[1] for item in placed}
        starts = np.cumsum([0, *(widths[number] for number in range(len(bases)))]).tolist()
        empty = Recut(self._scratch / "matrix", self.dtype, spans(starts[-1], plan.panel))
        self._copy = recut(placed, starts, empty, runner, along)
        self._panels = _Panels(self._copy, self.shape[0], runner.budget.block)
        self._bases = None
        if bases != [None]:
            (self._bases,) = runner.place([_Bases(bases, starts, self._copy, runner.inside())])
        #: How often each entry has been read, from the source or from the copy.
        self.count = 1

    def forward(self, X: Tall) -> Array:
        """A X."""
        if self._bases is None:
            return self._sum(self._panels.forward, functools.partial(self._panels.rows_of, X))
        return self._gathered(self._through_bases(X, self._coefficients(X.shape[1]), 1.0))

    def normal(self, Q: Array, scale: float) -> Array:
        """scale · A Aᴴ Q."""
        if self._bases is None:
            held = self._copy.largest <= self.plan.room
            self.count += not held
            return self._sum(self._panels.normal, Q, scale, held)
        W = self._scattered(Q)
        P = self._through_bases(W, self._coefficients(Q.shape[1]), scale)
        W.location.remove()
        return self._gathered(P)

    def adjoint(self, Q: Array) -> Tall:
        """Aᴴ Q."""
        Z = self.model.empty(Q.shape[1])
        assert isinstance(Z, Tiled)
        if self._bases is None:
            self._sum(self._panels.adjoint, Q, functools.partial(self._panels.set_rows, Z))
        else:
            W = self._scattered(Q)
            self._through_bases(W, Z, 1.0)
            W.location.remove()
        return Z

    def release(self) -> None:
        self._scratch.remove()

    def _coefficients(self, vectors: int) -> "_Coefficients":
        counts = [int(self._copy.mask(p).sum()) for p in range(len(self._copy.panels))]
        batches = spans(vectors, self.plan.batch)
        return _Coefficients(self._scratch / uuid.uuid4().hex, self.dtype, counts, batches)

    def _scattered(self, Q: Array) -> "_Coefficients":
        W = self._coefficients(Q.shape[1])
        self._sum(self._panels.adjoint, Q, W.set_panel)
        return W

    def _gathered(self, P: "_Coefficients | Tiled") -> Array:
        assert isinstance(P, _Coefficients)
        Y = self._sum(self._panels.forward, P.panel)
        P.location.remove()
        return Y

    def _sum(self, function: Callable[..., Array], *arguments: object) -> Array:
        """One pass over the copy."""
        self.count += 1
        # Neighbours are alike in size, so the workers take panels in turn.
        workers, count = self.plan.runner.workers, len(self._copy.panels)
        order = sorted(range(count), key=lambda panel: panel % workers)
        return self.plan.runner.total(functools.partial(function, *arguments), order, "pass")

    def _through_bases(
        self, given: "Tall | _Coefficients", result: "_Coefficients | Tiled", scale: float
    ) -> "_Coefficients | Tiled":
        assert self._bases is not None
        batches = given.batches if isinstance(given, _Coefficients) else None
        batches = batches or spans(given.shape[1], self.plan.batch)
        job = given, result, scale
        self.plan.runner.share_out(_transform, job, self._bases, batches, "basis", len(batches))
        return result


@dataclass(frozen=True)
class _Panels:
    """The work on one panel. Its vectors have a row for each column that it uses."""

    copy: Recut
    height: int
    tile_bytes: int

    def forward(self, vectors: Callable[[int], Array], panel: int) -> Array:
        return self._forward(self.copy.tiles(panel, self.tile_bytes), vectors(panel))

    def adjoint(self, Q: Array, keep: Callable[[int, Array], None], panel: int) -> Array:
        keep(panel, self._adjoint(self.copy.tiles(panel, self.tile_bytes), Q, panel))
        return np.zeros(())

    def normal(self, Q: Array, scale: float, held: bool, panel: int) -> Array:
        first, second = (self.copy.tiles(panel, self.tile_bytes) for _ in range(2))
        kept = list(first) if held else None
        z = self._adjoint(first if kept is None else kept, Q, panel)
        z *= scale
        return self._forward(second if kept is None else kept, z)

    def rows_of(self, X: Tall, panel: int) -> Array:
        x, mask = X.rows(self.copy.panels[panel]), self.copy.mask(panel)
        return x if mask.all() else x[mask]

    def set_rows(self, Z: Tiled, panel: int, z: Array) -> None:
        if not (mask := self.copy.mask(panel)).all():
            used, z = z, np.zeros((mask.size, z.shape[1]), z.dtype)
            z[mask] = used
        Z.write(self.copy.panels[panel], slice(0, z.shape[1]), z)

    def _forward(self, tiles: Iterable[tuple[slice, slice, Rows]], x: Array) -> Array:
        y = np.zeros((self.height, x.shape[1]), x.dtype)
        for rows, columns, tile in tiles:
            y[rows] += tile.forward(x[columns])
        return y

    def _adjoint(self, tiles: Iterable[tuple[slice, slice, Rows]], Q: Array, panel: int) -> Array:
        z = aligned_zeros((int(self.copy.mask(panel).sum()), Q.shape[1]), Q.dtype)
        for rows, columns, tile in tiles:
            tile.add_adjoint(Q[rows], z[columns])
        return z


@dataclass(frozen=True)
class _Coefficients:
    """Vectors on the used columns, in a file for each panel and batch. ``counts`` are heights."""

    location: Location
    dtype: DType
    counts: list[int]
    batches: list[slice]

    @property
    def shape(self) -> tuple[int, int]:
        return sum(self.counts), self.batches[-1].stop

    def tile(self, panel: int, batch: slice) -> Array:
        shape = self.counts[panel], batch.stop - batch.start
        if not shape[0]:
            return np.empty(shape, self.dtype)
        file = self.location / f"{panel}.{batch.start}"
        return verified(file.read_buffer(), None, file).view(self.dtype).reshape(shape)

    def set_tile(self, panel: int, batch: slice, values: Array) -> None:
        if values.size:
            content = np.ascontiguousarray(values).reshape(-1).view(np.uint8)
            self.location.write_all({f"{panel}.{batch.start}": content.data})

    def panel(self, panel: int) -> Array:
        values = aligned_empty((self.counts[panel], self.shape[1]), self.dtype)
        for batch in self.batches:
            values[:, batch] = self.tile(panel, batch)
        return values

    def set_panel(self, panel: int, values: Array) -> None:
        for batch in self.batches:
            self.set_tile(panel, batch, values[:, batch])


@dataclass
class _Bases:
    """The bases one below the other, between whole vectors and the used coefficients."""

    bases: Sequence[Basis | None]
    starts: Sequence[int]
    copy: Recut
    runner: Runner

    @functools.cached_property
    def _bound(self) -> list[Basis | None]:
        return [basis and basis.bind(self.runner) for basis in self.bases]

    @functools.cached_property
    def _used(self) -> list[Array]:
        return [np.flatnonzero(self.copy.mask(p)) for p in range(len(self.copy.panels))]

    def forward(self, x: Array, result: _Coefficients, batch: slice) -> None:
        parts = [x if basis is None else basis.forward(x) for basis in self._bound]
        whole = np.concatenate(parts) if parts[1:] else parts[0]
        for panel, (span, used) in enumerate(zip(self.copy.panels, self._used, strict=True)):
            result.set_tile(panel, batch, whole[span].take(used, axis=0))

    def adjoint(self, given: _Coefficients, batch: slice, scale: float, space: Scratch) -> Array:
        whole = space("whole", (self.starts[-1], batch.stop - batch.start), given.dtype)
        whole.fill(0)
        for panel, (span, used) in enumerate(zip(self.copy.panels, self._used, strict=True)):
            whole[span][used] = given.tile(panel, batch) * scale
        terms = (
            z if basis is None else basis.adjoint(z)
            for basis, z in zip(self._bound, np.split(whole, self.starts[1:-1]), strict=True)
        )
        return functools.reduce(np.add, terms)


def _transform(
    job: tuple[Tall | _Coefficients, Tiled | _Coefficients, float],
    bases: _Bases,
    batches: Sequence[slice],
    workplace: Workplace,
) -> Done:
    """T, Tᴴ or T Tᴴ, according to what is given and what is wanted."""
    (given, result, scale), space = job, Scratch()
    for batch in batches:
        x = (
            given.columns(batch)
            if isinstance(given, Tall)
            else bases.adjoint(given, batch, scale, space)
        )
        if isinstance(result, Tiled):
            put(result, batch, x)
        else:
            bases.forward(x, result, batch)
        del x
        workplace.tick()
    return Done(len(batches))
