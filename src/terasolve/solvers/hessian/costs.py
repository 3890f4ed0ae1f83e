"""What passes and dense algebra cost, in nominal seconds.

The rates are constants and not timings, so that the same call always makes the same choice. They
were measured on two cores, and only their ratios matter.
"""

from terasolve.operators.maps import LinearMap

#: Floating-point operations a second, in large dense products.
DENSE_RATE = 5e10
#: Bytes that a pass gets through in a second: of a loaded matrix, and of one that is read again.
_LOADED_RATE, _STREAMED_RATE = 1.5e10, 1e9
#: Seconds of a pass whatever its size, and for each entry of its vectors.
_PER_PASS, _PER_ENTRY = 1e-4, 1e-8
#: Each further vector in a pass over entries costs this share of the first.
_FURTHER_VECTOR = 0.15
#: A product by FFT or by someone else's operator takes about so many seconds a row and column.
_IMPLICIT_PER_ENTRY = 2e-7


def has_entries(K: LinearMap) -> bool:
    """Whether the matrix behind K is held as entries, and not only known by its products."""
    return all(block.explicit for block in K.matrix.operator._blocks)


def streamed_bytes(K: LinearMap) -> int:
    """The bytes that each worker loads again in every pass, since they do not stay in memory."""
    passes = K.matrix.passes
    return max(passes.share_bytes - passes.resident, 0)


def pass_seconds(K: LinearMap, vectors: int = 1) -> float:
    """The time to take so many vectors through K together."""
    length = sum(K.shape)
    if not has_entries(K):
        return vectors * (_PER_PASS + _IMPLICIT_PER_ENTRY * length)
    reading = K.matrix.operator._nbytes / _LOADED_RATE * (1 + _FURTHER_VECTOR * (vectors - 1))
    reading += streamed_bytes(K) / _STREAMED_RATE
    return _PER_PASS + reading + vectors * _PER_ENTRY * length
