"""The operator behind a compressed store."""

from collections import Counter
from typing import cast

from terasolve.cluster.memory import format_bytes
from terasolve.compression.basis import DepthBasis, TreeBasis, WaveletBasis
from terasolve.compression.layout import Layout
from terasolve.compression.residue import Residue
from terasolve.compression.transform import DEPTH
from terasolve.compression.tree import TREE, Tree
from terasolve.operators.block_sums import BlockStore
from terasolve.operators.inheritance import Inheritance
from terasolve.operators.knowledge import Deviation, ErrorSizes, Knowledge
from terasolve.operators.operator import Operator, Origin
from terasolve.operators.stored import StoredBlock, stored_blocks
from terasolve.store.manifest import Store

KIND = "compressed"


class Compressed(BlockStore):
    """A matrix whose rows are thresholded in a basis, as `compress` returns it.

    Attributes
    ----------
    error : float
        The RMS over the rows of their relative error, measured on A·diag(1/weights).
    ratio : float
        The source's bytes in memory over the bytes of every file in the store.
    nnz : int
        Coefficients kept.
    weights : array or None
        The weights that it was compressed with.
    """

    def __init__(self, store: Store) -> None:
        records, options = store.manifest["blocks"], store.manifest["options"]
        scaled = store.arrays.get("weights")
        self.weights = None if scaled is None else scaled * options["weight_unit"]
        names = [record["wavelet"] for record in records]
        layout, tree = (
            Layout(store.grid, store.arrays),
            Tree.of(store.arrays, scaled, options["tol"]),
        )

        def basis(name: str) -> TreeBasis | WaveletBasis:
            if name == DEPTH:
                return DepthBasis(layout, scaled, max(record.get("reach", 1) for record in records))
            return TreeBasis(tree) if tree and name == TREE else WaveletBasis(name, layout, scaled)

        shared = {name: basis(name) for name in set(names) if name}
        bases = [shared.get(name) for name in names]
        widths = [store.grid.columns if own is None else own.width for own in bases]
        blocks = stored_blocks(store, widths)
        origin = Origin("compressed matrix", (store.root,), immutable=True)
        super().__init__(blocks, store.grid, blocks[0].dtype, origin, bases)
        self._store = store
        self._inheritance = Inheritance.restored(store.manifest, store.arrays, self.shape)
        self.error: float = store.manifest["error"]
        self.nnz: int = sum(record["nnz"] for record in records)
        self.ratio: float = sum(record["source_bytes"] for record in records) / store.nbytes

    def _knowledge(self) -> Knowledge:
        return self._knowing("compressed matrix", self._residue())

    def _residue(self) -> Deviation | None:
        """A stand-in for what thresholding took away."""
        if not self.error:
            return None
        blocks = [Residue(cast(StoredBlock, block)) for block in self._blocks]
        operator = Operator(blocks, self.grid, self.dtype, self._origin, self._bases)
        return Deviation(
            operator,
            0.0,
            lambda factor: f"compress with tol={self.error / factor:.1g}",
            sizes=ErrorSizes.uniform(self.error, self.shape),
        )

    def _facts(self) -> dict[str, str]:
        records = self._store.manifest["blocks"]
        used = Counter(record["wavelet"] or "exact" for record in records)
        worst = max(record["worst_error"] for record in records)
        return {
            **super()._facts(),
            "wavelet": ", ".join(name for name, _ in used.most_common()),
            "coefficients": f"{self.nnz:,}",
            "stored size": f"{format_bytes(self._store.nbytes)} (ratio {self.ratio:.1f})",
            "row error": f"{self.error:.3g} RMS, {worst:.3g} at most",
        }
