"""An orthonormal basis for a tall matrix, from l × l Gram matrices alone.

A Gram matrix squares the condition number, so one round loses the directions below √ε. They are
not thrown away but amplified, and the round is repeated on the result, which is better
conditioned by about 1/√ε each time (Stathopoulos and Wu, 2002). Every round multiplies by an
orthogonal and two diagonal matrices, so tall = Q R holds to rounding however many there are.
"""

from dataclasses import dataclass

import numpy as np

from terasolve.arrays import Array, adjoint_of, epsilon
from terasolve.lowrank.tall import Beside, Random, Tall, Workspace

#: Forming Q loses cond · ε of its orthogonality in the working precision, and the Gram matrix
#: cond² · ε in double. Up to these condition numbers that is a few hundred ε.
_SAFE_CONDITION = {True: 300.0, False: 20.0}
#: A Gram matrix in single precision loses 2 cond² · ε. Up to this, that is under a hundred ε.
_ROUGH_CONDITION = 5.0
#: Three rounds cover the 16 digits of double precision. Directions still missing then are absent.
_ROUNDS_BEFORE_FILLING = 3


@dataclass(frozen=True)
class Orthonormal:
    """tall = Q R with Q = base · mix. Q is not formed, so that a later rotation is free."""

    base: Tall
    mix: Array
    R: Array


def orthonormalise(tall: Tall, space: Workspace, seed: int, *, nearly: bool = False) -> Orthonormal:
    """Factor a tall matrix, which is used up. If its rank is short, Q is filled out at random.

    If its columns are expected to be ``nearly`` orthogonal, a cheaper Gram matrix is tried first.
    """
    columns, precision = tall.shape[1], epsilon(tall.dtype)
    safe = _SAFE_CONDITION[precision > 1e-10]
    R, rounds = np.eye(columns), 0
    rough = nearly and precision > 1e-10
    while True:
        gram = space.inner(tall, rough=rough)
        norms = np.sqrt(gram.diagonal().real)
        # Columns that are zero, or as good as, would make the scaling overflow.
        empty = norms <= norms.max() * precision**3
        norms[empty] = 1.0
        gram[empty], gram[:, empty] = 0, 0
        values, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
        values, vectors = values[::-1], vectors[:, ::-1]
        if rough and not values[0] < _ROUGH_CONDITION**2 * values[-1]:
            rough = False
            continue
        floor = max(values[0], 1.0) * max(precision**2, 10 * epsilon(np.float64))
        sizes = np.sqrt(np.maximum(values, floor))
        mix = np.where(empty[:, None], 0, vectors / norms[:, None] / sizes)
        R = np.where(empty, 0, sizes[:, None] * adjoint_of(vectors) * norms) @ R
        if sizes[0] <= safe * sizes[-1] and values[0] > 0:
            return Orthonormal(tall, mix, R)
        rounds += 1
        absent = values <= floor
        if absent.any() and (rounds >= _ROUNDS_BEFORE_FILLING or empty.any()):
            if rounds < _ROUNDS_BEFORE_FILLING:
                absent = np.arange(columns) >= columns - empty.sum()
            fill = Random((tall.shape[0], int(absent.sum())), tall.dtype, seed + rounds)
            mix[:, absent], R[absent] = 0, 0
            tall, mix = Beside(tall, fill), np.vstack([mix, np.eye(columns)[absent]])
        tall = space.replaced(tall, mix)
