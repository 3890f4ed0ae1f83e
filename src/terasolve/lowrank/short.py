"""The subspace iteration of `Sketch`, for a matrix so wide that only m × l matrices are formed.

Each round takes Q to N = A Aᴴ Q. The Gram matrix of Bᴴ = Aᴴ Q is then Qᴴ N, which gives the
singular values of B and A V, the next Y. Bᴴ itself is formed once, at the end.

The columns of Q follow the singular values, so column j of N is wrong by ε σ₁ σⱼ and not by ε σ₁².
That is why nothing above rounding level is lost, though Aᴴ Q is not orthonormalised on the way.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from terasolve.arrays import Array, adjoint_of, double_dtype, epsilon
from terasolve.cluster.progress import progress
from terasolve.lowrank.by_columns import ByColumns
from terasolve.lowrank.orthonormal import orthonormalise
from terasolve.lowrank.sketch import PROBES, Factors, Left, Sketch, last_round, settled
from terasolve.lowrank.tall import Beside, Held, Random, Tall


@dataclass(frozen=True)
class Unfinished(Left):
    """In place of V there is only scale · A V."""

    AV: Array


class ShortSketch:
    """It shares the seed, the scale and the probes with ``sketch``, and gives the same factors."""

    def __init__(self, sketch: Sketch, matrix: ByColumns, ahead: int) -> None:
        """At least ``ahead`` random vectors are multiplied at once, for a sketch that may grow."""
        self.sketch, self.matrix, self._ahead = sketch, matrix, ahead
        #: scale · A times the first random vectors.
        self._sampled = np.empty((matrix.shape[0], 0), matrix.dtype)

    def factor(
        self,
        rank: int,
        width: int,
        power_iterations: int | None,
        start: Tall | Array | None,
        made: int,
        between: Callable[[Array, int], None] | None,
        *,
        final: bool,
    ) -> Left:
        """As in `Sketch.factor`. A ``start`` that is an array is scale · A X, like what is shown.

        Unless it is ``final``, the result is left for `complete`, or to start a wider sketch.
        """
        Y, scale = self._first(width, start), self.sketch.scale
        orthonormal = start is not None and start.shape[1] == width and made > 0
        precision = epsilon(Y.dtype)
        with progress("svd") as shown:
            for number in itertools.count(made + 1):
                Q, sampled = _graded_basis(Y)
                ending = number >= last_round(power_iterations) or width == min(self.matrix.shape)
                if ending and final:
                    return self._projected(Q)
                N = self.matrix.normal(Q * scale, scale)
                shown.advance(note=f"{width} vectors")
                to_U, s = _from_gram(Q, N)
                Y = N @ (to_U / np.maximum(s, precision * s[0] or 1.0)).astype(N.dtype)
                may_stop = orthonormal and power_iterations is None
                if ending or (may_stop and settled(sampled[:rank], s[:rank], precision, number)):
                    break
                orthonormal = True
                if between is not None:
                    between(Y, number)
        return Unfinished(Held(Q), to_U, s / scale, Y)

    def complete(self, found: Left) -> Factors:
        if isinstance(found, Factors):
            return found
        Q = found.left.columns(slice(0, found.s.size))
        return self._projected(Q @ found.to_U.astype(Q.dtype))

    def _projected(self, Q: Array) -> Factors:
        scale, model = self.sketch.scale, self.matrix.model
        right = orthonormalise(self.matrix.adjoint(Q * scale), model, self.sketch.seed, nearly=True)
        to_V, s, to_U = np.linalg.svd(right.R)
        return Factors(Held(Q), adjoint_of(to_U), s / scale, right.base, right.mix @ to_V)

    def _first(self, width: int, start: Tall | Array | None) -> Array:
        """scale · A X for the first X. Whatever is not known yet goes through one pass."""
        sketch, (_, n), known = self.sketch, self.matrix.shape, self._sampled.shape[1]
        given = 0 if start is None else start.shape[1]
        wanted: dict[str, Tall] = {}
        if isinstance(start, Tall):
            wanted["start"] = start
        if width > max(given, known):
            count = max(width, self._ahead) - known
            wanted["random"] = Random((n, count), self.matrix.dtype, sketch.seed, known)
        if sketch.answers is None:
            wanted["probes"] = sketch.probes
        if wanted:
            X, *others = wanted.values()
            for other in others:
                X = Beside(X, other)
            with np.errstate(over="ignore", invalid="ignore"):
                Y = self.matrix.forward(X)
            if sketch.answers is None:
                sketch.settle_scale(Y)
                sketch.answers = Y[:, -PROBES:] * sketch.scale
            ends = np.cumsum([tall.shape[1] for tall in wanted.values()])
            products = dict(zip(wanted, np.split(Y * sketch.scale, ends, axis=1), strict=False))
            if "random" in products:
                self._sampled = np.hstack([self._sampled, products["random"]])
            if isinstance(start, Tall):
                start.release()
                start = products["start"]
        assert not isinstance(start, Tall)
        rest = self._sampled[:, given:width]
        return rest if start is None else np.hstack([start, rest])


def _graded_basis(Y: Array) -> tuple[Array, Array]:
    """The left singular vectors and the singular values."""
    Q, R = scipy.linalg.qr(Y.astype(double_dtype(Y.dtype)), overwrite_a=True, mode="economic")
    rotation, s, _ = np.linalg.svd(R)
    return np.asarray(Q @ rotation, Y.dtype, order="C"), s


def _from_gram(Q: Array, N: Array) -> tuple[Array, Array]:
    """The left singular vectors and the singular values of B, where B Bᴴ = Qᴴ N."""
    wide = double_dtype(Q.dtype)
    gram = adjoint_of(Q.astype(wide)) @ N.astype(wide)
    norms = np.sqrt(np.abs(gram.diagonal()))
    norms = np.maximum(norms, epsilon(Q.dtype) * norms.max() or 1e-150)
    # Above the diagonal each entry comes from the smaller of its two columns, and is more exact.
    values, vectors = np.linalg.eigh(gram / np.outer(norms, norms), UPLO="U")
    root = np.sqrt(np.maximum(values, 0))[:, None] * adjoint_of(vectors) * norms
    _, s, right = np.linalg.svd(root)
    return adjoint_of(right), s
