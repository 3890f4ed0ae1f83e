"""Someone else's linear operator, from SciPy or PyLops, as loaded rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

from terasolve.arrays import Array
from terasolve.errors import TerasolveError


@dataclass(frozen=True)
class ForeignRows:
    """An object with ``shape``, ``dtype``, ``matvec`` and ``rmatvec``."""

    operator: Any

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.operator.shape[0]), int(self.operator.shape[1])

    @property
    def nbytes(self) -> int:
        return 0

    def __getitem__(self, rows: slice) -> "ForeignRows":
        picker = scipy.sparse.eye_array(rows.stop - rows.start, self.shape[0], k=rows.start)
        return ForeignRows(aslinearoperator(picker) @ aslinearoperator(self.operator))

    def forward(self, x: Array) -> Array:
        return self._apply(self.operator.matvec, getattr(self.operator, "matmat", None), x)

    def add_adjoint(self, y: Array, total: Array) -> None:
        try:
            total += self._apply(self.operator.rmatvec, getattr(self.operator, "rmatmat", None), y)
        except (NotImplementedError, TypeError) as error:
            raise TerasolveError(
                f"The linear operator's adjoint failed ({error}). It needs an rmatvec."
            ) from error

    def first_nonfinite(self) -> int | None:
        return None

    def _apply(
        self, one: Callable[[Array], Any], many: Callable[[Array], Any] | None, vectors: Array
    ) -> Array:
        # SciPy's fallback hands (n, 1) columns to functions that were written for flat vectors.
        fallback = getattr(self.operator, "_CustomLinearOperator__matmat_impl", True) is None
        if many is None or fallback or vectors.shape[1] == 1:
            columns = [np.ravel(one(vector.copy())) for vector in vectors.T]
            product = np.stack(columns, axis=1)
        else:
            product = np.asarray(many(vectors))
        if np.iscomplexobj(product) and not np.iscomplexobj(vectors):
            raise TerasolveError("The linear operator gave complex values, but its dtype is real.")
        if not np.isfinite(product).all():
            raise TerasolveError("The linear operator gave NaN or infinity. Mend its entries.")
        return product.astype(vectors.dtype, copy=False)
