"""What a store or a set of factors keeps about the operator that it was made from.

The source itself is gone when the store is opened again. What is left of it is the size of its
error, the first triplets that it dropped if it was low-rank, the exact sums of its rows, and its
labels.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from terasolve.arrays import Array, adjoint_of, double_dtype, norm
from terasolve.cluster.runner import Runner
from terasolve.fingerprint import fingerprint
from terasolve.labels import MatrixLabels
from terasolve.operators.knowledge import EXACT, Deviation, ErrorSizes, knowledge_of, labels_of
from terasolve.operators.operator import Operator
from terasolve.operators.row_sums import Ranges, RowSums, common_ranges, gaps, merged, ranges_of
from terasolve.store.chunks import Json

#: The key of a manifest that names the array of sums, and begins that array's name.
SUMS = "row_sums"
#: The most triplets of a source's tail that are kept: those of four sets of factors in a stack.
_MOST_TRIPLETS = 32
#: Triplets under this share of the first are rounding errors of single precision.
_NEGLIGIBLE = 1e-5


@dataclass(frozen=True, eq=False)
class Tail:
    """The first triplets that low-rank factors dropped, as left · rightᴴ."""

    left: Array
    right: Array
    #: Their share of the square of all that was dropped, and the size of all that.
    share: float
    errors: ErrorSizes


@dataclass(frozen=True, eq=False)
class Inheritance:
    """The source's error and row sums. The default is that of an exact source with no sums."""

    stands_for: str = EXACT
    #: The part of the error of which only the size is known, and the part that has triplets.
    errors: ErrorSizes | None = None
    tail: Tail | None = None
    #: Of shape (rows, ranges), with NaN in the rows whose sums are not kept here.
    sums: Array | None = None
    ranges: Ranges = ()
    labels: MatrixLabels = field(default_factory=MatrixLabels)

    @classmethod
    def of(
        cls, source: Operator, *, from_entries: bool, runner: Runner | None = None
    ) -> "Inheritance":
        """The source's error, as yet without sums. Without a runner, only its size is taken.

        ``from_entries`` says that the source is read as `explicit_blocks`. Those give the true
        rows of an operator whose products are interpolated, so its error is then not passed on.
        """
        known, exact = knowledge_of(source), cls(labels=labels_of(source))
        if known.deviation is None:
            return exact
        tail = _tail_of(known.deviation, runner) if runner and known.deviation.share else None
        rest = known.deviation.source if tail else known.deviation
        errors = rest and rest.total_sizes
        if errors and from_entries:
            errors = replace(errors, values=errors.values * ~_has_true_entries(source)[:, None])
        errors = errors if errors and errors.values.any() else None
        inexact = replace(exact, stands_for=known.stands_for, errors=errors, tail=tail)
        return inexact if errors or tail else exact

    @property
    def total_errors(self) -> ErrorSizes | None:
        """Both parts of the source's error together; None if it has none."""
        return self.tail.errors.plus(self.errors) if self.tail else self.errors

    def inexact(self, height: int) -> Array:
        """For each of so many rows, whether the source's entries were not the true ones."""
        errors = self.total_errors
        return np.zeros(height, bool) if errors is None else np.asarray(errors.values.any(axis=1))

    def has_sums(self, height: int) -> Array:
        """For each of so many rows, whether its sums are kept here."""
        return np.zeros(height, bool) if self.sums is None else ~np.isnan(self.sums[:, 0])

    def with_inherited_sums(self, source: Operator, runner: Runner) -> "Inheritance":
        """The same with the sums of the inexact rows, if the source knows them."""
        rows = np.flatnonzero(self.inexact(source.shape[0]))
        return self._with_sums_of(source, rows, runner) if rows.size else self

    def with_all_sums(self, source: Operator, seen: Array | None, runner: Runner) -> "Inheritance":
        """The same with sums for every row, for factors, which have no blocks to keep them in.

        ``seen`` are the sums of the source's rows as they were read, over the parts of its space,
        if they were taken. They are exact wherever the source has no error.
        """
        if seen is None:
            return self._with_sums_of(source, np.arange(source.shape[0]), runner)
        parts, inexact = ranges_of(source.grid), self.inexact(len(seen))
        if not inexact.any():
            return replace(self, sums=seen, ranges=parts)
        known = self.with_inherited_sums(source, runner)
        if known.sums is None:
            return self
        exact = merged(seen, parts, known.ranges)
        return replace(known, sums=np.where(inexact[:, None], known.sums, exact))

    def _with_sums_of(self, source: Operator, rows: Array, runner: Runner) -> "Inheritance":
        sums = knowledge_of(source[rows]).row_sums
        if sums is None or not (ranges := storable_ranges(sums, source)):
            return self
        table = np.full((source.shape[0], len(ranges)), np.nan, double_dtype(source.dtype))
        table[rows] = sums.read(ranges, runner)
        return replace(self, sums=table, ranges=ranges)

    def stored(self) -> tuple[Json, dict[str, Array]]:
        """The keys for a manifest and the arrays for its generation, which `restored` reads."""
        source: Json = {}
        labels, arrays = self.labels.stored()
        if self.errors is not None:
            source["edges"] = self.errors.edges.tolist()
            arrays["source_errors"] = np.array(self.errors.values)
        if (tail := self.tail) is not None:
            source["tail"] = {"share": tail.share, "edges": tail.errors.edges.tolist()}
            arrays["source_tail_errors"] = np.array(tail.errors.values)
            arrays |= {"source_tail_U": tail.left, "source_tail_V": tail.right}
        facts: Json = {"source": {"stands_for": self.stands_for, **source}} if source else {}
        if self.sums is not None:
            # Sums may be added to a finished store, and must then overwrite no file that is in use.
            name = f"{SUMS}_{fingerprint(self.sums)[:8]}"
            facts[SUMS] = {"array": name, "columns": [list(own) for own in self.ranges]}
            arrays[name] = self.sums
        return facts | labels, arrays

    @classmethod
    def restored(
        cls, facts: Json, arrays: Mapping[str, Array], shape: tuple[int, int]
    ) -> "Inheritance":
        """From a manifest and the arrays of its generation."""
        source = facts.get("source", {})
        found = cls(source.get("stands_for", EXACT), labels=MatrixLabels.restored(facts, arrays))
        if "edges" in source:
            errors = ErrorSizes(np.array(source["edges"]), arrays["source_errors"])
            found = replace(found, errors=errors)
        if tail := source.get("tail"):
            errors = ErrorSizes(np.array(tail["edges"]), arrays["source_tail_errors"])
            left, right = arrays["source_tail_U"], arrays["source_tail_V"]
            found = replace(found, tail=Tail(left, right, tail["share"], errors))
        if not source and (error := facts.get("source_error")):
            # Factors from before errors were kept row by row have one figure.
            found = replace(found, errors=ErrorSizes.uniform(error, shape))
        if record := facts.get(SUMS):
            ranges = [(start, stop) for start, stop in record["columns"]]
            found = replace(found, sums=arrays[record["array"]], ranges=ranges)
        return found


def storable_ranges(sums: RowSums, operator: Operator) -> Ranges:
    """The finest ranges that both these sums and the parts of the operator's space can give."""
    parts = ranges_of(operator.grid)
    if sums.from_a_pass:
        return parts
    return common_ranges([], [*sums.ranges, *parts], gaps(sums.ranges, operator.shape[1]))


def _has_true_entries(operator: Operator) -> Array:
    """For each row, whether its block multiplies in one way and gives its entries in another."""
    found = [
        not block.explicit and all(part.explicit for part in block.as_entries())
        for block in operator._blocks
    ]
    return np.repeat(found, [block.shape[0] for block in operator._blocks])


def _tail_of(dropped: Deviation, runner: Runner) -> Tail | None:
    """The stand-in as two thin arrays, by a sketch; None if there is no room for that.

    Its rank is low, so two products recover it through whatever stacks and subsets it has been in.
    """
    E, (m, n) = dropped.operator, dropped.operator.shape
    count, dtype = min(_MOST_TRIPLETS, m, n), double_dtype(E.dtype)
    if 4 * count * (m + n) * dtype.itemsize > runner.here.spare:
        return None
    passes, vectors = (
        E._passes(runner, resident=0),
        np.random.default_rng(0).normal(size=(n, count)),
    )
    if passes.widest(count, dtype) < count:
        return None
    sketch = passes.forward(vectors)
    Q = np.linalg.qr(sketch)[0]
    V, s, mix = np.linalg.svd(passes.adjoint(Q), full_matrices=False)
    if not (rank := np.count_nonzero(s > _NEGLIGIBLE * s[0])):
        return None
    # If the rank was cut short, the random products still show the norm of the whole stand-in.
    held = min(1.0, count * (norm(s) / norm(sketch)) ** 2) if rank == _MOST_TRIPLETS else 1.0
    left = (Q @ adjoint_of(mix[:rank]) * s[:rank]).astype(E.dtype)
    return Tail(left, V[:, :rank].astype(E.dtype), dropped.share * held, dropped.sizes)
