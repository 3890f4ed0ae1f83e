"""Choosing a preconditioner for a sum of squares, and a stronger one when that proves too weak.

An ordinary damped problem needs none. Sparse penalties, such as a smoothing, are inverted from the
start. When an iteration is slow all the same, the heavy directions of the matrix are found and
inverted too, and where the rows or the columns are few enough, the whole Hessian is.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from terasolve.arrays import Array, norm
from terasolve.objective.terms import Objective, Term
from terasolve.operators.maps import Held, LinearMap
from terasolve.solvers.hessian import entries
from terasolve.solvers.hessian.costs import DENSE_RATE, pass_seconds
from terasolve.solvers.hessian.lengths import EVEN, HEAVY, Lengths, lengths_of_matrix
from terasolve.solvers.hessian.low_rank import LowRankInverse, RowSpaceInverse, more_directions
from terasolve.solvers.hessian.null_space import deflated, unseen_among, unseen_by_rows
from terasolve.solvers.hessian.sparse import (
    FEW_ROWS,
    Inverse,
    Penalties,
    SparseInverse,
    entries_of_term,
    sparse_inverse,
)
from terasolve.solvers.hessian.square import SquareInverse, square_seconds
from terasolve.solvers.solver import Settings

#: Sparse penalties are inverted if their diagonal is so many times the damping.
_WORTH_INVERTING = 10.0
#: A damping under this share of the largest curvature is lost even in a QR factorization.
_LOST = 1e-27
#: Beside all the rows of the matrix, penalties with no damping are raised by this share of an
#: ordinary column's curvature, so that they can be inverted by themselves.
_RAISED = 1e-8
#: The least directions in a first sketch. Each further one doubles them.
_FIRST_RANK = 16
#: Model vectors that each direction takes while the preconditioner is made.
_VECTORS_A_DIRECTION = 6
#: A sketch stops growing once doubling it lowers the largest eigenvalue by less than this factor.
_LEAST_GAIN = 4.0
#: Nominal seconds that may always go into a stiff problem, and into any other that is slow.
_FOR_STIFF, _FOR_SLOW = 2.0, 0.005
#: Nominal seconds that may always go into replacing an estimated error by an exact one.
_FOR_CERTAINTY = 0.05
#: Before any step, inverting sparse penalties may cost so many passes, or so many seconds.
_PASSES_IN_ADVANCE, _FOR_A_START = 100, 0.3


@dataclass(frozen=True)
class Preconditioner:
    """The inverse of a matrix P that stands for the Hessian H."""

    apply: Inverse
    #: Whether P is no larger than H, so that the eigenvalues of P⁻¹ H are 1 or more.
    under: bool = False
    #: Whether P is H itself, as far as rounding allows.
    exact: bool = False


def exact_seconds(objective: Objective, settings: Settings) -> float:
    """The nominal time to invert the whole Hessian, which is infinite if that does not fit."""
    return min(square_seconds(objective, settings), _by_rows_seconds(objective, settings))


def _by_rows_seconds(objective: Objective, settings: Settings) -> float:
    penalties, (count, n) = Penalties.of(objective), objective.K.shape
    count += sum(term.operator.shape[0] for term in penalties.others if term.operator)
    if _VECTORS_A_DIRECTION * count * n * objective.d.itemsize > settings.spare // 2:
        return np.inf
    # Each row goes through the sparse inverse twice, whose factors have some √n entries a row.
    sparse = 2 * min(count, n) * 2e-9 * n**1.5 if penalties.sparse else 0.0
    dense = (12 * count * n + 30 * min(count, n) ** 2) * min(count, n) / DENSE_RATE
    return entries.all_rows_seconds(objective.K) + sparse + dense


def _most_directions(objective: Objective, settings: Settings) -> int:
    m, n = objective.K.shape
    return settings.spare // 2 // ((_VECTORS_A_DIRECTION * n + 3 * m) * objective.d.itemsize)


class Preconditioning:
    """The preconditioners of one solver. What it learns of one objective serves the next."""

    def __init__(self, settings: Settings, *, exact: bool = False) -> None:
        self._settings, self._rng = settings, np.random.default_rng(settings.seed)
        #: Whether the whole Hessian is inverted, and whether a weaker way has proved too slow.
        self.exact, self.strengthened = exact, exact
        #: Orthonormal vectors of the misfit's residual, and of penalties that are not sparse.
        self._directions: dict[str, Array] = {}
        self._largest = np.inf
        #: The condition number before any directions were found, if a damping tells it.
        self._unaided = np.inf
        self._may_sketch = True
        self._lengths: tuple[LinearMap, Array, Lengths] | None = None
        self._held_gram: tuple[LinearMap, Array] | None = None
        self._square: tuple[tuple[object, ...], SquareInverse | None] | None = None
        self._made: tuple[tuple[object, ...], Preconditioner | None] | None = None

    def of(self, objective: Objective) -> Preconditioner | None:
        """The preconditioner for this objective, or None if it needs none."""
        key = _key(objective)
        if self._made is None or self._made[0] != key:
            self._made = None  # Its memory is free for the next.
            self._made = key, self._make(objective)
        return self._made[1]

    def lengths(self, objective: Objective) -> Lengths:
        """The lengths of the matrix's rows and columns, beside the directions found so far."""
        K, known = objective.K, self._directions.get("misfit")
        if known is None:
            return lengths_of_matrix(objective, self._settings.spare)
        if self._lengths is None or self._lengths[0] is not K or self._lengths[1] is not known:
            self._lengths = K, known, Lengths.of(K, known, self._settings.spare)
        return self._lengths[2]

    def hidden_range(self, objective: Objective) -> float:
        """The factor by which the eigenvalues that an iteration sees may overstate the least one.

        While heavy rows or penalties take up the gradient, nothing shows of the other directions.
        """
        if self.exact:
            return 1.0
        lengths, known = self.lengths(objective), self.of(objective)
        factor, held = lengths.unevenness, _most_directions(objective, self._settings)
        for term in Penalties.of(objective).others:
            assert term.operator is not None
            if known is None or term.operator.shape[0] > min(FEW_ROWS, held):
                found = self._directions.get(term.name)
                none = np.zeros((term.operator.shape[0], 0), objective.d.dtype)
                own = Lengths.of(term.operator, none if found is None else found, 0)
                factor = max(factor, term.weight * float(own.rows.max()) / lengths.ordinary_row)
        return factor

    def gram(self, objective: Objective) -> Array:
        """Kᴴ K, which is formed once for each matrix."""
        K, settings = objective.K, self._settings
        form = functools.partial(entries.gram_of_columns, K, objective.d.dtype, settings)
        if not isinstance(K, Held):
            return settings.remembered("columns", K, form)
        # The one array that the settings remember is then the copy itself.
        if self._held_gram is None or self._held_gram[0] is not K:
            self._held_gram = K, form()
        return self._held_gram[1]

    def is_square(self, objective: Objective) -> bool:
        """Whether the exact inverse is quicker to make from the columns than from the rows."""
        square = square_seconds(objective, self._settings)
        return bool(np.isfinite(square) and square <= _by_rows_seconds(objective, self._settings))

    def needs_rows(self, objective: Objective) -> bool:
        """Whether the exact inverse is to be made from all the rows, and not from Kᴴ K."""
        return not (self._square_inverse(objective) if self.is_square(objective) else None)

    def _square_inverse(self, objective: Objective) -> SquareInverse | None:
        """None where the normal equations lose too much, and a QR of the rows is affordable."""
        key, settings = _key(objective), self._settings
        if self._square is None or self._square[0] != key:
            self._square = None
            inverse: SquareInverse | None = SquareInverse(objective, self.gram(objective))
            if inverse and not inverse.accurate:
                most = max(_FOR_STIFF, square_seconds(objective, settings))
                if _by_rows_seconds(objective, settings) <= most:
                    inverse = None
                else:
                    inverse.resolve(objective, settings)
            self._square = key, inverse
        return self._square[1]

    def strengthen(self, objective: Objective, steps: int, largest: float, *, stiff: bool) -> bool:
        """Make the next preconditioner stronger, if that costs no more than the steps have.

        ``largest`` is the largest eigenvalue that the iteration has met. A ``stiff`` problem
        cannot be solved to the accuracy asked as it is, so more may be spent on it.
        """
        settings = self._settings
        if self._is_final(objective):
            return False
        if not (stiff or self.strengthened) and _is_too_soon(objective, steps):
            return False
        spent = steps * pass_seconds(objective.K)
        allowed = max(20 * spent, _FOR_STIFF) if stiff else max(spent, _FOR_SLOW)
        if exact_seconds(objective, settings) <= allowed:
            self.exact = True
        elif not (stiff and self._grow(objective, largest)) and self.strengthened:
            return self._drop_useless_directions(largest)
        before, self._made, self.strengthened = self._made, None, True
        return self.of(objective) is not None and (
            stiff or not (before and before[1]) or self.exact
        )

    def make_exact(self, objective: Objective, steps: int) -> bool:
        """Turn to the exact inverse if that costs no more than the steps have, or next to nothing.

        It takes the place of an estimate of the least eigenvalue, which one can always hide from.
        """
        allowed = max(steps * pass_seconds(objective.K), _FOR_CERTAINTY)
        if self._is_final(objective) or exact_seconds(objective, self._settings) > allowed:
            return False
        self.exact, self.strengthened, self._made = True, True, None
        return True

    def _is_final(self, objective: Objective) -> bool:
        # Someone else's complex operator may be linear over the reals alone, and so have no rows.
        foreign = objective.K.matrix.operator._origin.entry_checks
        return self.exact or bool(foreign and np.iscomplexobj(objective.d))

    def _drop_useless_directions(self, largest: float) -> bool:
        """Give the sketch up if it has not lowered the largest eigenvalue. True if it was.

        Thousands of equally heavy directions are one cluster to the iteration, which a sketch of a
        few of them only breaks up.
        """
        if not self._directions or largest * _LEAST_GAIN <= self._unaided:
            return False
        self._directions, self._made, self._may_sketch = {}, None, False
        return True

    def _grow(self, objective: Objective, largest: float) -> bool:
        """Find more heavy directions, if the last ones helped and memory allows."""
        if not self._may_sketch:
            return False
        held = sum(known.shape[1] for known in self._directions.values())
        wanted, lengths = max(_FIRST_RANK, held), self.lengths(objective)
        if not held:
            wanted += lengths.heavy_rows
        maps = {t.name: t.operator for t in _sketched(Penalties.of(objective)) if t.operator}
        maps["misfit"] = objective.K
        wanted = min(wanted, (_most_directions(objective, self._settings) - held) // len(maps))
        # Applying the directions should not take much longer than the passes that they save.
        most = 10 * max(pass_seconds(objective.K), 1e-3) / (4e-9 * objective.K.shape[1])
        wanted = min(wanted, max(int(most), 4 * _FIRST_RANK) - held)
        gaining = largest * _LEAST_GAIN <= self._largest or lengths.unevenness > EVEN
        if wanted < 1 or (held and not gaining):
            return False
        known = self.of(objective)
        if not (held or known) and objective.damping and lengths.unevenness <= EVEN:
            self._unaided = largest / objective.damping
        self._largest, precondition = largest if held else np.inf, known.apply if known else np.copy
        if held >= min(objective.K.shape):
            return False
        for name, K in maps.items():
            found = self._directions.get(name, np.zeros((K.shape[0], 0), objective.d.dtype))
            if (count := min(wanted, min(K.shape) - found.shape[1])) > 0:
                self._directions[name] = more_directions(K, found, count, precondition, self._rng)
        return True

    def _make(self, objective: Objective) -> Preconditioner | None:
        settings = self._settings
        if self.exact and not self.needs_rows(objective):
            inverse = self._square_inverse(objective)
            assert inverse is not None
            return Preconditioner(inverse, under=True, exact=True)
        penalties = Penalties.of(objective)
        if not self.strengthened:
            smoothing = penalties.whole_diagonal().max() if penalties.sparse else 0.0
            if smoothing <= _WORTH_INVERTING * objective.damping:
                return None
        rows = self._rows(objective, penalties)
        squares = np.sum(np.abs(rows) ** 2, axis=0)
        lost = penalties.diagonal.max() <= _LOST * squares.max(initial=0)
        if penalties.empty or (lost and not penalties.sparse):
            if not rows.size:
                return None
            return Preconditioner(RowSpaceInverse(rows, complete=self.exact), *[self.exact] * 2)
        added = self._added_diagonal(objective, penalties, squares)
        quickly = not self.strengthened and _is_too_soon(objective, _PASSES_IN_ADVANCE)
        units, room = objective.K.matrix, settings.spare // 2
        if (base := sparse_inverse(penalties, added, units, room, quickly=quickly)) is None:
            return None
        under = base.exact and (self.exact or not np.any(added))
        if not rows.size and _is_even(base):
            return None
        may_be_singular = penalties.sparse and not penalties.diagonal.all()
        kept = rows.copy() if may_be_singular and self.exact else None
        apply: Inverse = LowRankInverse(base, rows) if rows.size else base.apply
        if kept is not None:
            terms = [term for term in objective.terms if term not in penalties.others]
            apply = deflated(apply, unseen_by_rows(kept, terms, apply))
        elif may_be_singular:
            apply = deflated(apply, self._unseen_constant(objective, penalties))
        return Preconditioner(apply, under, bool(rows.size) and self.exact and under)

    def _unseen_constant(self, objective: Objective, penalties: Penalties) -> Array:
        """A constant in the smoothed cells, as one unit column, if nothing sees it; else none.

        Without all the rows, this is the one unseen model that is worth a pass to look for.
        """
        own, weights = penalties.whole_diagonal(), objective.K.matrix.weights
        if len(weights) != len(own):
            return objective.zeros()[:, :0]
        constant = np.where((own > penalties.diagonal) & np.isfinite(weights), weights, 0)
        constant = (constant / (norm(constant) or 1.0)).astype(objective.d.dtype)
        terms = [term for term in objective.terms if term not in penalties.others]
        if not (constant.any() and unseen_among(constant, objective.d[:0], 0 * own, terms).size):
            return constant[:, :0]
        others = [replace(term, target=None) for term in (objective.misfit, *penalties.others)]
        images = np.vstack([term.weight**0.5 * term.residual(constant) for term in others])
        return unseen_among(constant, images, self.lengths(objective).columns, terms)

    def _rows(self, objective: Objective, penalties: Penalties) -> Array:
        """Fᴴ: the rows that are inverted beside the sparse penalties, as columns."""
        parts, room = [objective.zeros()[:, :0]], _most_directions(objective, self._settings)
        for term in (objective.misfit, *penalties.others):
            assert term.operator is not None
            count, known = term.operator.shape[0], self._directions.get(term.name)
            if term.name == "misfit" and self.exact:
                parts.append(entries.all_rows(term.operator, objective.d.dtype, self._settings))
            elif term.name != "misfit" and (self.exact or count <= min(FEW_ROWS, room)):
                own = entries_of_term(term)
                whole = term.adjoint(np.eye(count)) if own is None else own.conj().T.toarray()
                parts.append(term.weight**0.5 * whole)
            elif known is not None and len(known) == count:
                parts.append(term.weight**0.5 * term.adjoint(known))
        return np.hstack(parts)

    def _added_diagonal(
        self, objective: Objective, penalties: Penalties, squares: Array
    ) -> Array | float:
        """What stands for the part of Kᴴ K that is not among the rows, of these squared lengths."""
        m, n = objective.K.shape
        if self.exact:
            if penalties.diagonal.all() or not squares.any():
                return 0.0
            own = penalties.whole_diagonal()
            ordinary = float(np.quantile(squares[squares > 0], 0.25)) * m / n
            return _RAISED * min(ordinary, float(np.quantile(own[own > 0], 0.1)))
        columns = self.lengths(objective).columns
        if m >= n:
            return columns
        # In a wide matrix, many mixtures of columns meet only their damping, and a diagonal would
        # spread those eigenvalues. It is kept for cells that are smoothed, undamped or very heavy.
        smoothing = penalties.whole_diagonal() - penalties.diagonal
        heavy = columns > HEAVY * np.median(columns + penalties.diagonal)
        others = np.where(heavy | (penalties.diagonal == 0), columns, 0.0)
        # Beyond the smoothing's own diagonal, it would hide the directions that only that holds.
        return np.where(smoothing > 0, np.minimum(columns, smoothing), others)


def _is_too_soon(objective: Objective, steps: int) -> bool:
    """Whether inverting the sparse penalties of a damped problem costs more than so many steps."""
    cost = Penalties.of(objective).seconds_to_invert
    return objective.damping > 0 and cost > max(steps * pass_seconds(objective.K), _FOR_A_START)


def _key(objective: Objective) -> tuple[object, ...]:
    """All that the Hessian depends on."""
    return objective.K, *((term.operator, term.weight) for term in objective.terms)


def _sketched(penalties: Penalties) -> list[Term]:
    """The penalties that are neither sparse nor few enough to be kept whole."""
    return [t for t in penalties.others if t.operator and t.operator.shape[0] > FEW_ROWS]


def _is_even(base: SparseInverse) -> bool:
    """Whether it only multiplies by a number, which changes no iteration."""
    return base.is_diagonal and bool(base.diagonal.min() == base.diagonal.max())
