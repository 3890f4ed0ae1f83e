"""Randomized subspace iteration with fused passes (Halko et al., 2011; Voronin et al., 2015).

A pass forms Y = A X and Z = Aᴴ Y = Σⱼ Aⱼᴴ Yⱼ in one visit to each row block. With Y = Q R the
projection B = Qᴴ A is known without another pass, since Bᴴ = Z R⁻¹. The Gram matrix of Z, which
is Rᴴ B Bᴴ R, is reduced over panels to l × l on the client, and gives the SVD of B. Its right
singular vectors are the next X.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from terasolve.arrays import Array, DType, adjoint_of, epsilon, norm, spans
from terasolve.cluster.progress import progress
from terasolve.errors import TerasolveError
from terasolve.lowrank.by_vectors import ByVectors
from terasolve.lowrank.orthonormal import Orthonormal, orthonormalise
from terasolve.lowrank.tall import Beside, Held, Random, Tall, Tiled, Workspace, gathered, put
from terasolve.operators.passes import Passes

#: Random vectors kept out of the sketch to measure its error. The estimate's relative standard
#: deviation is 1/√(2 · 16 · r) for a residual of stable rank r: 18 % at worst, usually about 1 %.
PROBES = 16
#: Stop when A X and Qᴴ A agree this well on the wanted singular values. What is then left of
#: their error is about twice as much.
_AGREEMENT = 0.023
#: Agreement after the second pass must be much closer: one step shows little of a slow approach.
_EARLY_AGREEMENT = 1e-4
_MOST_PASSES = 8
#: Z R⁻¹ magnifies rounding by the condition number of Y with unit columns. Above this, an
#: explicit pass forms Aᴴ Q: at the end, or as soon as rounding would swamp a wanted value.
_SAFE_MAGNIFICATION = 20.0


@dataclass(frozen=True)
class Left:
    """U = left · to_U and the singular values, for every column of the sketch."""

    left: Tall
    to_U: Array
    s: Array


@dataclass(frozen=True)
class Factors(Left):
    """A ≈ U diag(s) (right · to_V)ᴴ."""

    right: Tall
    to_V: Array


class Sketch:
    """The state of the iteration on one matrix."""

    #: The matrix, and where m × l and n × l ones live. To be set for the width, before `factor`.
    passes: Passes
    data: Workspace
    model: Workspace
    #: Set if the workers take vectors, not rows.
    by_vectors: ByVectors | None = None

    def __init__(self, columns: int, dtype: DType, seed: int) -> None:
        self.seed = seed
        #: A power of two near 1/‖A‖, which keeps Aᴴ A X within the range of single precision.
        self.scale = 1.0
        self.probes = Random((columns, PROBES), dtype, seed, first=1 << 23)
        #: A times the probes, once the first pass is made.
        self.answers: Array | None = None

    def factor(
        self,
        rank: int,
        width: int,
        power_iterations: int | None,
        start: Tall | None = None,
        made: int = 0,
        between: Callable[[Tall, int], None] | None = None,
    ) -> Factors:
        """Iterate on ``width`` vectors, the first of which may be given, until ``rank`` settle.

        ``start`` is worth ``made`` rounds. ``between`` is shown each next X, and the rounds made.
        """
        given = 0 if start is None else start.shape[1]
        X: Tall = Random((self.model.height, width - given), self.model.dtype, self.seed, given)
        if start is not None:
            X = Beside(start, X) if width > given else start
        last = last_round(power_iterations)
        precision, orthonormal = epsilon(self.model.dtype), given == width and made > 0
        with progress("svd") as shown:
            for number in itertools.count(made + 1):
                left, right = self._step(X, settling=orthonormal)
                shown.advance(note=f"{width} vectors")
                core, magnification = _divide(right.R, left.R, precision)
                sampled = np.linalg.svd(left.R, compute_uv=False)[:rank]
                # A sketch as wide as the matrix holds all of it.
                ending = number >= last or width == min(self.passes.shape)
                swamped = 100 * precision * magnification * sampled[0] > sampled[-1]
                if magnification > _SAFE_MAGNIFICATION and swamped:
                    right, magnification = self._project(left, right), 1.0
                    core = right.R
                to_V, s, _ = np.linalg.svd(core)
                may_stop = orthonormal and power_iterations is None
                if ending or (may_stop and settled(sampled, s[:rank], precision, number)):
                    break
                X = self.model.replaced(right.base, right.mix @ to_V)
                left.base.release()
                orthonormal = True
                if between is not None:
                    between(X, number)
            if magnification > _SAFE_MAGNIFICATION:
                right = self._project(left, right)
                core = right.R
        to_V, s, to_U = np.linalg.svd(core)
        to_U = left.mix @ adjoint_of(to_U)
        return Factors(left.base, to_U, s / self.scale, right.base, right.mix @ to_V)

    def errors(self, factors: Left) -> tuple[Array, Array]:
        """The relative Frobenius error at each rank from 0 up, and Uᴴ A g for one probe g.

        The error of the whole sketch is measured on the probes. Each dropped term adds its σ².
        """
        assert self.answers is not None
        terms = adjoint_of(factors.to_U) @ self.data.inner(factors.left, Held(self.answers))
        rebuilt = self.data.times(factors.left, factors.to_U @ terms)
        missed = norm((rebuilt.columns(slice(0, PROBES)) - self.answers).astype(terms.dtype))
        rebuilt.release()
        squares = np.append((factors.s * self.scale) ** 2, missed**2 / PROBES)
        tails = np.cumsum(squares[::-1])[::-1]
        return np.sqrt(tails / (tails[0] or 1.0)), terms[:, 0]

    def _step(self, X: Tall, *, settling: bool) -> tuple[Orthonormal, Orthonormal]:
        """One pass, which uses up X. Once X is ``settling``, the products are nearly orthogonal."""
        Y, Z = self._fused(X)
        X.release()
        left = orthonormalise(Y, self.data, self.seed)
        return left, orthonormalise(Z, self.model, self.seed, nearly=settling)

    def _fused(self, X: Tall) -> tuple[Tall, Tall]:
        """Y = scale · A X and Z = scale · Aᴴ Y. The first pass takes the probes along."""
        width = X.shape[1]
        Y, Z = self.data.empty(width), self.model.empty(width)
        first = self.answers is None
        if self.by_vectors is not None:
            if first:
                self._probe()
            self.passes.count += self.by_vectors.fused(X, Y, Z, self.scale)
            return Y, Z
        both = Beside(X, self.probes) if first else X
        answers = []
        for batch in spans(both.shape[1], self.model.batch):
            x = gathered(both, batch, self.model.runner.here.budget.threads)
            y, z = self._scaled_pass(x, settle=first and batch.start == 0)
            own = slice(batch.start, max(batch.start, min(batch.stop, width)))
            count = own.stop - own.start
            if count:
                put(Y, own, np.ascontiguousarray(y[:, :count]))
                put(Z, own, z[:, :count])
            answers.append(y[:, count:])
            del x, y, z
        if first:
            self.answers = np.hstack(answers)
        return Y, Z

    def _probe(self) -> None:
        """Measure the probes and the scale in a pass of their own."""
        batches = spans(PROBES, self.passes.widest(PROBES, self.passes.dtype))
        self.answers = np.hstack(
            [self._scaled_pass(self.probes.columns(b), settle=not b.start)[0] for b in batches]
        )

    def settle_scale(self, y: Array) -> float:
        """Take the scale from the first products. Returns the largest of them."""
        largest = float(np.abs(y).max())
        if not np.isfinite(largest):
            raise TerasolveError(f"Products overflow {y.dtype}. Rescale the matrix.")
        self.scale = float(2.0 ** -np.round(np.log2(largest or 1.0)))
        return largest

    def _scaled_pass(self, x: Array, *, settle: bool) -> tuple[Array, Array]:
        with np.errstate(over="ignore", invalid="ignore"):
            y, z = self.passes.fused(x, scale=self.scale)
        if settle and (largest := self.settle_scale(y)) > 0:
            # Z holds squares, down to ε² of the largest: they must all have been in range.
            if abs(np.log(largest)) > np.log(np.finfo(y.dtype).max) / 4:
                return self.passes.fused(x, scale=self.scale)
            y *= self.scale
            z *= self.scale**2
        return y, z

    def from_left(self, width: int) -> Tall:
        """A first X that spans Aᴴ S, for a random S."""
        random = Random((self.data.height, width), self.data.dtype, self.seed)
        found = self._adjoint(random)
        return self.model.times(found.base, found.mix)

    def _project(self, left: Orthonormal, spoilt: Orthonormal) -> Orthonormal:
        """Bᴴ = scale · Aᴴ Q by a pass of its own, in place of one that rounding spoilt."""
        spoilt.base.release()
        return self._adjoint(self.data.times(left.base, left.mix * self.scale))

    def _adjoint(self, Q: Tall) -> Orthonormal:
        """Of Aᴴ Q. It uses up Q."""
        B: Held | Tiled = self.model.empty(Q.shape[1])
        if self.by_vectors is not None:
            self.passes.count += self.by_vectors.adjoint(Q, B)
        else:
            for batch in spans(Q.shape[1], self.model.batch):
                put(B, batch, self.passes.adjoint(Q.columns(batch)))
        Q.release()
        return orthonormalise(B, self.model, self.seed)


def last_round(power_iterations: int | None) -> int:
    return _MOST_PASSES if power_iterations is None else power_iterations + 1


def settled(sampled: Array, s: Array, precision: float, number: int) -> bool:
    """Whether the singular values of A X and of B agree in this round, above rounding level."""
    noise = 100 * precision * s[0]
    gap = np.max((np.abs(s - sampled) - noise) / np.maximum(s, max(noise, 1e-300)))
    return bool(gap <= (_AGREEMENT if number > 2 else _EARLY_AGREEMENT))


def _divide(numerator: Array, R: Array, precision: float) -> tuple[Array, float]:
    """numerator · R⁻¹, and how much that magnifies rounding errors in the columns."""
    norms = np.linalg.norm(R, axis=0)
    norms[norms == 0] = 1.0
    left, sizes, right = np.linalg.svd(R / norms)
    sizes = np.maximum(sizes, precision**0.5)
    return (numerator / norms) @ adjoint_of(right) / sizes @ adjoint_of(left), 1 / sizes[-1]
