"""The outline filled in with the user's matrices and vectors, each checked.

With z = weights · (x − prior), the misfit is of K z − d, where K = diag(1/sigma) A diag(1/weights)
and d = (b − A prior)/sigma. The other terms are moved to z in the same way.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from terasolve import checks
from terasolve.arrays import Array, double_dtype
from terasolve.cluster.dask_runner import choose_runner
from terasolve.compression.basis import WaveletBasis
from terasolve.drivers.arguments import Reader
from terasolve.drivers.default_method import is_best_solved_directly, needs_room_of_blocks
from terasolve.drivers.footprint import return_freed_memory_if_large, set_aside
from terasolve.drivers.options import Options
from terasolve.drivers.outline import Outline, outline
from terasolve.drivers.rules import Rule
from terasolve.errors import TerasolveError, warn
from terasolve.objective.losses import Ball, Box, Gaussian, Range
from terasolve.objective.terms import Objective, Term
from terasolve.operators.knowledge import knowledge_of, split_prior
from terasolve.operators.labelled import row_values
from terasolve.operators.lowrank import LowRank
from terasolve.operators.maps import Composed, Factor, Matrix
from terasolve.operators.nuisance import Detrended
from terasolve.operators.operator import Operator
from terasolve.solvers.choice import METHODS
from terasolve.solvers.solver import Goal, Settings

#: The default, with no plan.
RTOL = 1e-6


@dataclass(frozen=True)
class Planned:
    """What a plan tells the solve that it calls. The defaults are those of a solve with no plan."""

    #: The model converges only if its model error is under this too.
    operator_rtol: float | None = None
    #: Whether to refine only if the model error is estimated to be over rtol.
    refine_only_if_needed: bool = False
    #: Whether the plan made the matrix from the one that it is refined against.
    made_from_full: bool = False
    #: Whether slow refinement is to be given up, since the plan can compress more finely.
    may_give_up: bool = False


@dataclass(frozen=True, eq=False)
class Problem:
    """A checked call of `solve`."""

    outline: Outline
    #: Its data are zero until `for_data`.
    objective: Objective
    rule: Rule | None
    #: The matrix to refine against.
    full: Matrix | None
    prior: Array | None
    bounds: tuple[Array, Array] | None
    settings: Settings
    goal: Goal
    #: Every other operator of the call.
    operators: tuple[Operator, ...]
    #: The z to start from: the user's ``x0``, or the last round's model.
    start: Array | None = None
    #: One column of the user's data.
    b: Array | None = None
    planned: Planned = field(default_factory=Planned)
    #: Whether the model error is wanted.
    appraised: bool = True

    @property
    def matrix(self) -> Matrix:
        return self.objective.K.matrix

    @property
    def best(self) -> Matrix:
        return self.full or self.matrix

    def reduced(self, b: Array) -> Array:
        """d for each column of b. A prior takes one pass, unless the rows' sums give its image."""
        image, rest = self.split_prior()
        d = self.matrix.unfitted((b - image) * self.matrix.precision)
        if rest.any():
            d = d - self.best.forward(rest * self.matrix.weights)
        return np.asarray(d, np.result_type(d, self.objective.d))

    def split_prior(self) -> tuple[Array, Array]:
        """The part of A · prior that is known exactly, and the part of the prior that is left."""
        nothing = np.zeros((self.matrix.shape[0], 1))
        if self.prior is None:
            return nothing, np.zeros((self.matrix.shape[1], 1))
        # If a plan made its matrix from the full one, the sums of either serve.
        known = self.matrix if self.planned.made_from_full else self.best
        runner = self.settings.runner
        image, rest = split_prior(known.operator, self.prior, self.matrix.weights, runner)
        return (nothing, self.prior) if rest.any() and known is not self.best else (image, rest)

    def for_data(self, b: Array, d: Array | None = None) -> "Problem":
        """The problem of one column of data, whose `reduced` form d may be known already."""
        objective = self.objective
        if d is not None:
            return replace(self, b=b, objective=objective.with_data(d))
        image, rest = self.split_prior()
        if not (rest.any() and objective.K is self.best):
            return self.for_data(b, self.reduced(b))
        # The pass that finds the image of the prior gives the first gradient too.
        left = self.matrix.unfitted((b - image) * self.matrix.precision)
        start = self.best.fused(rest * self.matrix.weights, left)
        return replace(self, b=b, objective=objective.with_data(-start[0], start))

    def on(self, matrix: Matrix, full: Matrix | None) -> "Problem":
        objective = replace(self.objective, K=self.objective.K.on(matrix))
        return replace(self, objective=objective, full=full)

    def without(self, rows: Array) -> "Problem":
        """With these rows left out."""
        if not rows.size:
            return self
        precision, d = self.matrix.precision.copy(), self.objective.d.copy()
        precision[rows] = d[rows] = 0
        full = self.full and replace(self.full, precision=precision)
        other = self.on(replace(self.matrix, precision=precision), full)
        d, count = other.matrix.unfitted(d), int(np.count_nonzero(precision))
        return replace(other, objective=replace(other.objective, d=d, rows=count))

    def change(self, z: Array) -> Array:
        """x − prior."""
        K = self.objective.K
        return (K.right.forward(z) if isinstance(K, Composed) else z) / self.matrix.weights

    def model(self, z: Array) -> Array:
        x = self.change(z) + (0 if self.prior is None else self.prior)
        # Undoing the weights may round a value on a bound to just beyond it.
        return np.asarray(x if self.bounds is None else np.clip(x, *self.bounds))[:, 0]


def state(operator: Operator, given: Options) -> Problem:
    """Everything checked, and the matrices made ready for passes, but none made."""
    form = outline(given, low_rank=isinstance(operator, LowRank))
    (m, n), runner = operator.shape, choose_runner(given.client, given.memory)
    return_freed_memory_if_large(operator.shape)
    read = Reader(operator, runner, given.storage_options)
    sigma = row_values("sigma", 1 if given.sigma is None else given.sigma, operator)
    spread = checks.positive_vector("sigma", sigma, m, "rows")
    weights = read.weights(given.weights)
    prior = None if given.prior is None else read.cells("prior", given.prior)
    shift = np.zeros((n, 1)) if prior is None else prior
    prior = shift if shift.any() else None
    bounds = None if given.bounds is None else read.bounds(given.bounds)

    def filled(term: Term) -> Term:
        if term.name == "bounds" and bounds is not None:
            return replace(term, loss=Box(*(weights * (side - shift) for side in bounds)))
        if term.name == "constraint":
            return replace(term, loss=Range(read.projections(given.constraint, weights)))
        if isinstance(term.loss, Gaussian):
            Q, drift = read.covariance(given.covariance), read.models("drift", given.drift)
            return replace(term, loss=Gaussian(Q, drift))
        if not term.name.startswith("penalties"):
            rough = "gradient" if given.roughness is None else given.roughness
            L = term.operator and read.penalised("roughness", rough, weights)
            return replace(term, operator=L)
        penalty = (given.penalties or ())[int(term.name[len("penalties[") : -1])]
        D = read.penalised(term.name, penalty.operator, weights)
        target = read.target(term.name, penalty, D.shape[0]) - D.forward(weights * shift)
        return replace(term, operator=term.operator and D, target=target if target.any() else None)

    terms = tuple(map(filled, form.terms))
    _check_room(terms, given)
    full = None if given.refine is None else read.same_shape("refine", given.refine)
    nuisance = None if given.nuisance is None else read.beside_the_data(given.nuisance)
    settings = Settings(
        runner,
        checks.integer("seed", given.seed, least=0),
        next(iter(read.factors("preconditioner", given.preconditioner)), None),
        read.factors("factors", given.factors),
        checks.rank(given.rank, (n, n) if form.method == "interpolated" else operator.shape),
        read.models("modes", given.modes),
        given.coupling,
        given.inner,
        method_named=given.method is not None,
    )
    rtol, most = RTOL if given.rtol is None else given.rtol, given.max_iterations
    most = most if most is not None else 30 if form.focusing else min(1000 + 30 * n, 100_000)
    goal = Goal(checks.number("rtol", rtol, below=1), checks.integer("max_iterations", most))
    parts: list[Any] = [operator, shift, *read.operators, *(term.target for term in terms)]
    dtype = double_dtype(np.result_type(*(part.dtype for part in parts if part is not None)))
    inexact = full is not None or knowledge_of(operator).deviation is not None
    footprint = METHODS[form.method].footprint
    set_aside(footprint, operator, terms, dtype.itemsize, runner, settings.tally, inexact=inexact)
    K = Matrix(operator, operator._passes(runner), 1 / spread[:, None], weights)
    if nuisance is not None:
        K = Detrended(K.operator, K.passes, K.precision, weights, nuisance)
    K.passes.widest(1, dtype)
    objective = Objective(K, np.zeros((m, 1), dtype), form.loss, terms, m)
    if is_best_solved_directly(form, objective, settings, given):
        form = replace(form, method="direct")
        if needs_room_of_blocks(objective, settings):
            K = K.beside(operator, runner, resident=0)
            objective = replace(objective, K=K)
    if given.wavelet is not None:
        T = WaveletBasis(given.wavelet, operator.grid, None).bind(runner)
        synthesis = Factor(lambda c: T.adjoint(c.copy()), T.forward)
        objective = objective.composed(synthesis, T.width)
    for message in form.idle:
        warn(message)
    if settings.preconditioner and m < n and not terms:
        warn("preconditioner has no effect: with no penalty it would pick another of many minima.")
    # Keeping a small part of the full matrix loaded would save little, and crowd out the vectors.
    kept = 0.5 if full and full._nbytes <= 2 * runner.workers * runner.spare else 0.0
    exact = K if full is operator else full and K.beside(full, runner, resident=kept)
    others = tuple(read.operators)
    problem = Problem(form, objective, form.rule, exact, prior, bounds, settings, goal, others)
    if (callback := given.callback) is not None:
        model = problem.model
        problem = replace(problem, goal=replace(goal, callback=lambda z: callback(model(z))))
    if given.x0 is None:
        return problem
    start = weights * (read.cells("x0", given.x0) - shift)
    start = start.astype(dtype) if dtype.kind == "c" else start.real
    if isinstance(objective.K, Composed):
        start = objective.K.right.adjoint(start)
    return replace(problem, start=start if form.starts_from_x0 and start.any() else None)


def _check_room(terms: tuple[Term, ...], given: Options) -> None:
    box, ball = ([t for t in terms if isinstance(t.loss, kind)] for kind in (Box, Ball))
    if box and ball and not (ball[0].operator or given.wavelet):
        least = float(np.abs(box[0].loss.nearest(np.zeros((1, 1)), 1.0)).sum())
        if least > (given.radius or 0):
            raise TerasolveError(
                f"Within the bounds the ℓ₁ norm is at least {least:g}: over radius."
            )


def checked_data(b: Any, problem: Problem) -> Array:
    """The data as columns. A matrix of one row or one column is a vector."""
    b = row_values("b", b, problem.matrix.operator)
    values = b if isinstance(b, str) or np.ma.is_masked(b) else checks.values_of("b", b)
    shape, rows = np.shape(values), problem.matrix.shape[0]
    if len(shape) != 2 or shape[0] != rows or shape[1] < 2:
        data = checks.vector("b", b, rows, "rows")[:, None]
    else:
        columns = enumerate(np.asanyarray(values).T)
        data = np.column_stack([checks.vector(f"b[:, {j}]", c, rows, "rows") for j, c in columns])
    if problem.bounds is not None and np.result_type(data, problem.objective.d).kind == "c":
        raise TerasolveError("A complex model has no bounds. Leave them out.")
    return data.astype(np.result_type(data, problem.objective.d))
