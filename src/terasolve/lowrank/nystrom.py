"""A sketch of K Kᴴ, with which the data's multiplier takes steps of the right size everywhere."""

from dataclasses import dataclass

import numpy as np

from terasolve.arrays import Array, adjoint_of
from terasolve.operators.maps import LinearMap

#: Eigenvalues of a Gram matrix under this share of the largest are rounding errors.
_LOST = 1e-13
#: The same for singular values, and the range of them within which Kᴴ K V gives Kᴴ U accurately.
_NULL, _NARROW = 1e-14, 1e-5
#: Vectors and passes that measure what the sketch leaves out. They fall short by up to a fifth.
_PROBES, _PROBE_PASSES, _SPARE = 8, 4, 1.25


@dataclass(frozen=True, eq=False)
class DataSketch:
    """K Kᴴ ≤ U diag(squares) Uᴴ + floor, with U orthonormal and W = Kᴴ U (a Nyström sketch)."""

    K: LinearMap
    U: Array
    squares: Array
    W: Array
    floor: float

    @classmethod
    def of(cls, K: LinearMap, start: Array, rounds: int, rng: np.random.Generator) -> "DataSketch":
        """By subspace iteration from these data vectors, in about rounds + 5 passes."""
        W = K.adjoint(start)
        for _ in range(rounds):
            V = _orthonormal(W if W.size else np.ones((len(W), 1)))
            del W
            images, backs = K.fused(V)
            U, s, Vt = np.linalg.svd(images, full_matrices=False)
            kept = s > _NULL * s.max(initial=0)
            if s[kept].min(initial=np.inf) >= _NARROW * s.max(initial=0):
                W = backs @ (adjoint_of(Vt[kept]) / s[kept])
            else:
                W = K.adjoint(np.ascontiguousarray(U[:, kept]))
            del backs
        # More probes than there are directions outside V would fall back into V.
        probes = rng.standard_normal((len(V), min(_PROBES, len(V) - V.shape[1])))
        floor = (100 * _NULL * s.max(initial=0)) ** 2
        for _ in range(_PROBE_PASSES if probes.size and kept.sum() < min(K.shape) else 0):
            for _ in range(2):
                probes = _orthonormal(probes - V @ (adjoint_of(V) @ probes))
            if probes.size:
                images, probes = K.fused(probes)
                floor = max(floor, _SPARE * float(np.linalg.norm(images, 2)) ** 2)
        return cls(K, U[:, kept], s[kept, None] ** 2, np.asfortranarray(W), floor or 1.0)


def _orthonormal(columns: Array) -> Array:
    """With the span of these, as far as rounding leaves it. A zero matrix gives a zero column."""
    for _ in range(2):
        lengths = np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
        values, vectors = np.linalg.eigh(adjoint_of(columns) @ columns / lengths / lengths[:, None])
        kept = values > _LOST * values[-1]
        if not kept.any():
            return columns[:, :1]
        if not kept.all():
            # Heavy rows make the columns nearly parallel, and the others' part must not be lost.
            return np.linalg.qr(columns)[0]
        columns = columns @ (vectors[:, kept] / np.sqrt(values[kept]) / lengths[:, None])
        if values[kept][0] > 1e-6 * values[-1]:
            break
    return columns
