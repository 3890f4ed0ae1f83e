"""Models that neither the data nor a smoothing can see, such as a constant beside a free offset.

With no damping, the gradient along such a model is a rounding error, and so is the curvature. A
preconditioner would amplify the first, and the iteration would divide it by the second. So these
directions are found and taken out of the preconditioner, and the model keeps the prior in them.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from terasolve.arrays import Array, adjoint_of
from terasolve.objective.terms import Term
from terasolve.solvers.hessian.lengths import outside
from terasolve.solvers.hessian.sparse import Inverse, diagonal_of

#: A direction is unseen if its curvature is under this share of the Hessian's diagonal there. That
#: is a singular value of 1e-12, which leaves room for the rounding of long sums.
_UNSEEN = 1e-24
#: Each term by itself is allowed more, since a heavy term's rounding blurs the direction found.
_UNSEEN_BY_ONE = 1e-12
#: The random vectors that are tried at first, and at most.
_FEWEST_TRIED, _MOST_TRIED = 4, 64
#: Each correction removes all but about 1e-6 of what the Hessian does see.
_CORRECTIONS = 5
#: The unseen part of a random vector has a length of about 1. The others soon fall under this.
_SURVIVING = 1e-3


def unseen_by_rows(rows: Array, terms: Sequence[Term], inverse: Inverse) -> Array:
    """An orthonormal basis of the null space of a Hessian H, with no pass over the matrix.

    Parameters
    ----------
    rows : array of shape (n, k)
    terms : sparse penalties
        H is ``rows`` times its adjoint, plus the Hessians of these.
    inverse : callable
        The inverse of H plus a tiny diagonal.
    """
    columns = np.sum(np.abs(rows) ** 2, axis=1, keepdims=True)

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
        found = unseen_among(V, adjoint_of(rows) @ V, columns, terms)
        if found.shape[1] < count or count >= _MOST_TRIED:
            return found
        count *= 4


def unseen_among(V: Array, images: Array, columns: Array, terms: Sequence[Term]) -> Array:
    """The orthonormal mixtures of the orthonormal models V that nothing sees.

    ``images`` are their products with the matrix, and ``columns`` the squared lengths of its
    columns. The ``terms`` are sparse penalties.
    """
    if not V.size:
        return V
    parts = [(images, columns)]
    parts += [(t.weight**0.5 * replace(t, target=None).residual(V), diagonal_of(t)) for t in terms]
    stacked = np.vstack([image for image, _ in parts])
    mixtures = adjoint_of(np.linalg.svd(stacked, full_matrices=False)[2])
    V = V @ mixtures
    seen = np.array([np.sum(np.abs(image @ mixtures) ** 2, axis=0) for image, _ in parts])
    usual = np.array([np.sum(diagonal * np.abs(V) ** 2, axis=0) for _, diagonal in parts])
    by_all = seen.sum(axis=0) <= _UNSEEN * usual.sum(axis=0)
    # A heavy term must not excuse what a light one plainly sees.
    by_each = (seen <= _UNSEEN_BY_ONE * usual).all(axis=0)
    return np.asarray(V[:, by_all & by_each])


def deflated(inverse: Inverse, unseen: Array) -> Callable[[Array], Array]:
    """The same inverse, except that it neither reads nor moves the ``unseen`` directions."""
    if not unseen.size:
        return inverse
    return lambda gradient: outside(inverse(outside(gradient, unseen)), unseen)
