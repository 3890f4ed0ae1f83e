"""Models that neither the data nor a smoothing can see, such as a constant beside a free offset.

With no damping, the gradient along such a model is a rounding error, and so is the curvature. A
preconditioner would amplify the first, and the iteration would divide it by the second. So these
directions are found and taken out of the preconditioner, and the model keeps the prior in them.
"""

from collections.abc import Callable, Sequence

import numpy as np

from terasolve.arrays import Array, adjoint_of
from terasolve.objective.terms import Term
from terasolve.solvers.hessian.lengths import outside
from terasolve.solvers.hessian.sparse import Inverse

#: A direction is unseen if its curvature is under this share of the Hessian's diagonal there. That
#: is a singular value of 1e-12, which leaves room for the rounding of long sums.
_UNSEEN = 1e-24
#: The random vectors that are tried at first, and at most.
_FEWEST_TRIED, _MOST_TRIED = 4, 64
#: Each correction removes all but about 1e-6 of what the Hessian does see.
_CORRECTIONS = 5
#: The unseen part of a random vector has a length of about 1. The others soon fall under this.
_SURVIVING = 1e-3


def unseen_by_rows(rows: Array, terms: Sequence[Term], inverse: Inverse, diagonal: Array) -> Array:
    """An orthonormal basis of the null space of a Hessian H, with no pass over the matrix.

    Parameters
    ----------
    rows : array of shape (n, k)
    terms : squared terms
        H is ``rows`` times its adjoint, plus the Hessians of these.
    inverse : callable
        The inverse of H plus a tiny diagonal.
    diagonal : array of shape (n, 1)
        That of the terms' Hessians.
    """
    diagonal = diagonal + np.sum(np.abs(rows) ** 2, axis=1, keepdims=True)

    def hessian(V: Array) -> Array:
        return sum((t.weight * t.gram(V) for t in terms), rows @ (adjoint_of(rows) @ V))

    rng, count = np.random.default_rng(0), _FEWEST_TRIED
    while True:
        V = rng.standard_normal((len(rows), count)).astype(rows.dtype)
        for _ in range(_CORRECTIONS):
            V = V - inverse(hessian(V))
            if np.abs(V).sum() < _SURVIVING:
                return rows[:, :0].copy()
        left, sizes, _ = np.linalg.svd(V, full_matrices=False)
        V = left[:, sizes > _SURVIVING]
        found = unseen_among(V, adjoint_of(rows) @ V, terms, diagonal)
        if found.shape[1] < count or count >= _MOST_TRIED:
            return found
        count *= 4


def unseen_among(V: Array, images: Array, terms: Sequence[Term], diagonal: Array) -> Array:
    """The orthonormal mixtures of the orthonormal models V that nothing sees.

    ``images`` are their products with the matrix, and ``diagonal`` is that of the Hessian.
    """
    if not V.size:
        return V
    penalised = [term.weight**0.5 * term.operator.forward(V) for term in terms if term.operator]
    _, sizes, mixtures = np.linalg.svd(np.vstack([images, *penalised]), full_matrices=False)
    V = V @ adjoint_of(mixtures)
    return np.asarray(V[:, sizes**2 <= _UNSEEN * np.sum(diagonal * np.abs(V) ** 2, axis=0)])


def deflated(inverse: Inverse, unseen: Array) -> Callable[[Array], Array]:
    """The same inverse, except that it neither reads nor moves the ``unseen`` directions."""
    if not unseen.size:
        return inverse
    return lambda gradient: outside(inverse(outside(gradient, unseen)), unseen)
