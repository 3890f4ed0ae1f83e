"""The choice, for each part of a matrix, of using it as it is, copying it or compressing it."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from terasolve.arrays import Array
from terasolve.cluster.forecast import Forecast
from terasolve.cluster.memory import format_bytes
from terasolve.compression.compress import compress
from terasolve.compression.operator import Compressed
from terasolve.drivers.planning import costs
from terasolve.drivers.planning.costs import Rows, Work
from terasolve.drivers.planning.parts import Part, count_entries, is_thin
from terasolve.drivers.planning.sampling import PartSample
from terasolve.drivers.planning.stores import Targets, tol_of
from terasolve.drivers.planning.tolerance import Demand, choose_tol
from terasolve.operators.adding_sums import lacks_row_sums
from terasolve.operators.knowledge import RowCost, knowledge_of
from terasolve.operators.operator import Operator

#: In memory, compressing takes as long as 20 to 40 passes, and its kernels may need compiling. It
#: is chosen only for a solve so long, of a matrix so large, that the gain is beyond doubt.
_MANY_PASSES, SMALL_BYTES = 200, 256 << 20
#: Rows that are computed or fetched cost more than their time, such as a shared service's or a
#: fee. They are stored if they would otherwise be made more often than this.
_MOST_REPEATS = 5
#: If they shrink less than this at a tol of 0.01, a copy is not much larger than their compressed
#: form, and spares making them again to refine. Rounding alone shrinks double precision 3 times.
_LITTLE_SHRINKAGE = 4
#: Anything is written only if that takes under this share of the time. A copy that only a measured
#: time speaks for must also save so many seconds, since short times are mostly noise.
_WORTH_WRITING, _LEAST_SECONDS_SAVED = 0.6, 5.0
#: The shares of the free disk that an exact copy and a compressed matrix may take.
_DISK_FOR_A_COPY, _DISK_FOR_COMPRESSED = 0.5, 0.9
#: Smooth rows load in under so many bytes an entry at a tol of 0.01, and in about so many a row
#: however long they are: 2,300 on G, 5,000 on H and 8,600 on T.
_BYTES_AN_ENTRY, _BYTES_A_ROW = 0.5, 8000
#: From so many rows on, a trial of compression costs little beside a pass. It is then made unless
#: so many times the size above would stay loaded.
_ROWS_FOR_CHEAP_TRIAL, _SIZE_DOUBT = 4096, 4


@dataclass(frozen=True, eq=False)
class Candidate:
    """A part of plain rows, with what is known of it before the choice."""

    part: Part
    targets: Targets
    #: The model weights of its columns, if any were given.
    weights: Array | None
    #: The client, the memory and the storage options, for `compress` and `convert`.
    settings: dict[str, Any]
    #: Why it is not to be compressed, whatever that would cost.
    obstacle: str | None
    #: What earlier calls left in the store, if it can be reused.
    stored: Compressed | None
    stored_copy: Operator | None
    #: Whether the prior is other than 0 in its columns.
    has_prior: bool
    sample: PartSample | None = None

    @property
    def reader(self) -> Operator:
        """The operator to take sample rows from. A store spares the source.

        Without its row sums, a compressed matrix's error on a large prior would pass for data.
        """
        usable = self.stored is not None and not (self.has_prior and lacks_row_sums(self.stored))
        return self.stored_copy or (self.stored if usable else None) or self.part.operator

    @property
    def nbytes(self) -> float:
        """The loaded size. Computed rows that are sparse may have been declared as dense."""
        A = self.part.operator
        if self.sample is None or self.reader is self.stored:
            return A._nbytes
        measured = self.sample.row_bytes * A.shape[0]
        return measured if measured < A._nbytes / 4 else A._nbytes

    @property
    def is_local(self) -> bool:
        """Whether the rows are in memory or in local files, and not computed or fetched."""
        A = self.part.operator
        computed = knowledge_of(A).row_cost is RowCost.COMPUTED
        return not computed and all(place.is_local for place in A._origin.locations)

    @functools.cached_property
    def trial(self) -> Forecast:
        """The forecast from compressing a few blocks at a tol of 0.01."""
        source = self.stored_copy if self.is_copied_whole else self.part.operator
        target = self.targets.compressed.url
        found = compress(source, target, weights=self.weights, dry_run=True, **self.settings)
        assert isinstance(found, Forecast)
        return found

    @property
    def is_copied_whole(self) -> bool:
        return self.stored_copy is not None and self.stored_copy.shape == self.part.operator.shape

    def rows(self, room: float, *, by_trial: bool = False) -> Rows:
        """The facts that its costs depend on. The compressed size is a typical one, unless it is
        known from the store or ``by_trial``."""
        A, nbytes = self.part.operator, self.nbytes
        if self.stored is not None:
            whole = self.stored._nbytes * A.shape[0] / self.stored.shape[0]
            size = costs.rescaled_size(whole, tol_of(self.stored), 0.01)
        elif by_trial:
            size = costs.LOADED_OVER_STORED * self.trial.stored_bytes
        else:
            size = min(_BYTES_AN_ENTRY * count_entries(A, nbytes), _BYTES_A_ROW * A.shape[0])
        if A._origin.in_memory:
            seconds = 0.0
        elif self.sample is not None and self.reader is A:
            seconds = self.sample.row_seconds * A.shape[0]
        else:
            seconds = costs.TYPICAL_SOURCE * nbytes
        return Rows(nbytes, A.shape[1], room, seconds, size, self.targets.copy.is_local)


@dataclass(frozen=True, eq=False)
class Storage:
    """How one part is held during the solve, and why."""

    part: Part
    #: Why it is compressed, or why it is not.
    reason: str
    #: None if it is not compressed.
    tol: float | None = None
    #: Why it is copied exactly, or None if it is not. It is then compressed from the copy, if at
    #: all, and refined against the copy.
    reason_to_copy: str | None = None
    #: Why it is not copied, if that would have saved time.
    reason_not_to_copy: str | None = None
    #: These are None if there was nothing to weigh.
    candidate: Candidate | None = None
    rows: Rows | None = None

    @property
    def is_written(self) -> bool:
        return bool(self.tol or self.reason_to_copy)

    @property
    def loaded_bytes(self) -> float:
        """The size in memory of what the solve iterates on."""
        if self.rows is None or not self.is_written:
            return self.part.operator._nbytes
        return self.rows.size_at(self.tol) if self.tol else self.rows.nbytes

    @property
    def reused_rows(self) -> int:
        """How many rows are expected to be in the store already, compressed at this tol."""
        stored = self.candidate.stored if self.candidate else None
        return stored.shape[0] if stored is not None and tol_of(stored) == self.tol else 0


def choose_storage(
    candidates: Sequence[Candidate], demand: Demand, room: float, disk: float, *, fits: bool
) -> list[Storage]:
    """Choose for the large parts of a matrix, which share one tol.

    ``room`` is the memory to keep them loaded and ``disk`` the free space of the store, in bytes.
    ``fits`` says that the whole matrix would stay loaded as it is.
    """
    total = sum(candidate.nbytes for candidate in candidates) or 1.0
    rooms = {own: room * own.nbytes / total for own in candidates}
    obstacles = {own: _obstacle(own, demand, fits=fits) for own in candidates}
    rows = {own: own.rows(rooms[own]) for own in candidates}
    compressible = [own for own in candidates if obstacles[own] is None]
    tol = _shared_tol(compressible, rows, demand)
    if tol and (doubtful := [own for own in compressible if _needs_trial(own, rows[own], tol)]):
        rows |= {own: own.rows(rooms[own], by_trial=True) for own in doubtful}
        tol = _shared_tol(compressible, rows, demand)
    chosen = []
    for own in candidates:
        loaded = fits or own.part.operator._origin.in_memory
        choice = _Choice(own, rows[own], demand, disk * own.nbytes / total, loaded)
        too_rough = f"no tol is fine enough for this solve at rtol={demand.rtol:g}"
        obstacle = obstacles[own]
        chosen.append(
            choice.cheapest(tol) if tol and not obstacle else choice.exact(obstacle or too_rough)
        )
    return chosen


def store_if_repeated(candidate: Candidate, demand: Demand, disk: float) -> Storage:
    """Choose for a small part beside large ones that do not stay loaded. It is read as they are."""
    choice = _Choice(candidate, candidate.rows(0.0), demand, disk, loaded=False)
    return choice.exact(candidate.obstacle or small_beside_others(candidate.part))


def small_beside_others(part: Part) -> str:
    """The reason for leaving a small part of a stack as it is."""
    return f"it has only {format_bytes(part.operator._nbytes)}"


def _obstacle(candidate: Candidate, demand: Demand, *, fits: bool) -> str | None:
    A = candidate.part.operator
    if candidate.obstacle:
        return candidate.obstacle
    if is_thin(A, candidate.nbytes):
        return "its rows are sparse and thin"
    if (fits or A._origin.in_memory) and demand.passes < _MANY_PASSES:
        size = format_bytes(A._nbytes)
        return f"its {size} fit in memory, and about {demand.passes} passes will do"
    return None


def _shared_tol(
    candidates: Sequence[Candidate], rows: dict[Candidate, Rows], demand: Demand
) -> float | None:
    """The tol for all of these parts together. The largest one's store may be reused."""
    if not candidates:
        return None
    own, stored = [rows[one] for one in candidates], max(candidates, key=lambda c: c.nbytes).stored
    together = Rows(
        sum(one.nbytes for one in own),
        sum(one.columns for one in own),
        sum(one.room for one in own),
        0.0,
        sum(one.compressed_bytes for one in own),
    )
    return choose_tol(together, demand, None if stored is None else tol_of(stored))


def _needs_trial(candidate: Candidate, rows: Rows, tol: float) -> bool:
    """Whether the compressed size matters enough to spend a few blocks on finding it."""
    if candidate.stored is not None:
        return False
    doubt = _SIZE_DOUBT if len(candidate.part.rows) >= _ROWS_FOR_CHEAP_TRIAL else 1
    smooth = candidate.sample is not None and candidate.sample.smooth
    return not smooth or doubt * rows.size_at(tol) > rows.room


@dataclass(frozen=True)
class _Choice:
    """The ways to hold one part, weighed against each other."""

    candidate: Candidate
    rows: Rows
    demand: Demand
    disk: float
    #: Whether the rows would stay loaded as they are.
    loaded: bool

    def exact(self, reason: str) -> Storage:
        """The part as it is or as a copy, given the reason that it is not compressed."""
        rows, work = self._weighed, Work(self.demand.passes)
        as_it_is = Storage(self.candidate.part, reason, candidate=self.candidate, rows=self.rows)
        if self.loaded or self.candidate.part.operator._origin.in_memory:
            return as_it_is
        copied = costs.copying(rows) + costs.solving_exactly(rows, work, from_copy=True)
        repeated = work.passes > _MOST_REPEATS and not self.candidate.is_local
        # Reading a copy from an object store is no quicker than most ways of making rows.
        if repeated and rows.local_store:
            return self._with_copy(as_it_is, f"its rows would be made {work.passes:,} times")
        return self._copy_if_quicker(as_it_is, costs.solving_exactly(rows, work), copied)

    def cheapest(self, tol: float) -> Storage:
        """The part compressed at this tol, unless exact rows are about as quick."""
        rows, work, size = self._weighed, self.demand.work(tol), self.rows.size_at(tol)
        reason = f"its {format_bytes(rows.nbytes)} do not fit in memory"
        reason = (
            f"the solve would take about {self.demand.passes:,} passes" if self.loaded else reason
        )
        storage = Storage(self.candidate.part, reason, tol, None, None, self.candidate, self.rows)
        if storage.reused_rows:
            # The blocks that were compressed from a copy are only recognised in that copy.
            return self._copy_if_quicker(storage, 0.0, 0.0)
        if (stored_size := size / costs.LOADED_OVER_STORED) > _DISK_FOR_COMPRESSED * self.disk:
            return self.exact(self._no_disk_for(stored_size))

        seconds = costs.compressing(rows) + costs.solving_compressed(rows, work, tol)
        copied = costs.copying(rows) + costs.compressing(rows, from_copy=True)
        copied += costs.solving_compressed(rows, work, tol, from_copy=True)
        if self.demand.passes <= _MOST_REPEATS:
            exact = self.exact(f"{self.demand.passes} passes over the rows themselves cost less")
        else:
            exact = self.exact(f"sample rows would shrink only {rows.nbytes / size:.1f} times")
        shrinks_little = rows.nbytes < _LITTLE_SHRINKAGE * rows.compressed_bytes
        if exact.reason_to_copy and work.full_passes and shrinks_little:
            return exact
        if min(seconds, copied if exact.reason_to_copy else seconds) > self._time_to_beat(exact):
            return exact
        return storage if self.loaded else self._copy_if_quicker(storage, seconds, copied)

    def _time_to_beat(self, exact: Storage) -> float:
        """The time under which compressing is better than this way of solving exactly."""
        rows, work = self._weighed, Work(self.demand.passes)
        if exact.reason_to_copy:
            return costs.copying(rows) + costs.solving_exactly(rows, work, from_copy=True)
        if work.passes <= _MOST_REPEATS:
            return _WORTH_WRITING * costs.solving_exactly(rows, work)
        if self.loaded or self.candidate.is_local:
            return costs.solving_exactly(rows, work)
        # No copy can be made, so compressing is the only way not to make the rows in every pass.
        return math.inf

    @property
    def _weighed(self) -> Rows:
        """The rows as a choice sees them.

        No source is taken to be quicker than a copy on a local disk. A sample may come from the
        page cache, which a matrix that exceeds the memory will not. This also keeps the noise in a
        short time from deciding anything.
        """
        if self.candidate.part.operator._origin.in_memory:
            return replace(self.rows, room=math.inf if self.loaded else self.rows.room)
        least = replace(self.rows, local_store=True).copy_seconds
        room = max(self.rows.room, self.rows.nbytes) if self.loaded else self.rows.room
        return replace(self.rows, seconds=max(self.rows.seconds, least), room=room)

    def _copy_if_quicker(self, storage: Storage, seconds: float, with_copy: float) -> Storage:
        if self.candidate.stored_copy is not None:
            return replace(storage, reason_to_copy="an earlier call began it")
        if with_copy > min(_WORTH_WRITING * seconds, seconds - _LEAST_SECONDS_SAVED):
            return storage
        each = self.rows.seconds / len(self.candidate.part.rows)
        return self._with_copy(storage, f"a row takes {1e3 * each:.2g} ms to make or read")

    def _with_copy(self, storage: Storage, reason: str) -> Storage:
        if self.rows.nbytes > _DISK_FOR_A_COPY * self.disk:
            return replace(storage, reason_not_to_copy=self._no_disk_for(self.rows.nbytes))
        return replace(storage, reason_to_copy=reason)

    def _no_disk_for(self, nbytes: float) -> str:
        return f"{format_bytes(nbytes)} would take too much of the {format_bytes(self.disk)} free"
