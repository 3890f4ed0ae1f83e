"""The options of `solve`: one table, from which the function, its flags and its job keys follow."""

import difflib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from distributed import Client
from numpy.typing import ArrayLike

from terasolve import checks
from terasolve.arrays import Array
from terasolve.cluster.memory import MemoryLike
from terasolve.compression.filters import wavelet_names
from terasolve.errors import TerasolveError
from terasolve.objective.losses import MISFITS
from terasolve.objective.penalty import Penalty
from terasolve.operators.sources import MatrixLike
from terasolve.solvers.choice import METHODS
from terasolve.spaces.grid import GridLike
from terasolve.store.location import PathLike, StorageOptions

#: What an option may hold, in the words of the docstring.
KINDS = {
    "number": "float",
    "share": "float",
    "count": "int",
    "index": "int",
    "name": "str",
    "weight": "float or str",
    "count or rule": "int or str",
    "rows": "float or array of shape (m,)",
    "cells": "float, array of shape (n,) or model file",
    "models": "array of shape (n,) or (n, q)",
    "bounds": "(lower, upper)",
    "roughness": '{"gradient", "laplacian"} or operator',
    "matrix": "operator, matrix or path",
    "source": "operator, matrix or path",
    "matrices": "operator or list of operators",
    "factors": "LowRank or path",
    "several factors": "LowRank or list of LowRank",
    "penalties": "list of Penalty",
    "folder": "path or URL",
    "function": "callable",
    "setting": "see `compress`",
}


def option(kind: str, words: str, default: Any = None) -> Any:
    assert kind in KINDS
    return field(default=default, metadata={"kind": kind, "help": words})


@dataclass(frozen=True)
class Options:
    """As they were given. None leaves an option out."""

    damping: float | str | None = option(
        "weight",
        "A number, or the rule that chooses it: discrepancy, gcv, upre, lcurve, reginska or "
        "quasi-optimality. The default is discrepancy if there is a sigma, and gcv otherwise; but "
        "0 beside penalties, total variation or a rule for the smoothing.",
    )
    sigma: ArrayLike | None = option("rows", "The standard deviation of the data.")
    weights: ArrayLike | None = option("cells", "Of each cell in the damping term.")
    prior: ArrayLike | None = option("cells", "The model that damping and smoothing hold to.")
    smoothing: float | str | None = option("weight", "The weight of the roughness, or a rule.")
    roughness: str | MatrixLike | None = option(
        "roughness", "What the smoothing weighs: gradient (the default), laplacian or a matrix."
    )
    penalties: Sequence[Penalty] | None = option("penalties", "More terms for the objective.")
    misfit: str | None = option(
        "name",
        "The loss of r = (A x − b)/sigma: l2 (the default), l1, or huber, linear from 1.345.",
    )
    norm: float = option(
        "number", "The p, from 0 to 2, of the damping term. Under 2 it gives compact models.", 2.0
    )
    smoothing_norm: float = option(
        "number", "The p, from 1 to 2, of the smoothing term. 1 is total variation.", 2.0
    )
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = option(
        "bounds", "Lower and upper, on x: each a number, a model, or left out."
    )
    wavelet: str | None = option("name", "A norm under 2 is taken of this wavelet's coefficients.")
    radius: float | None = option("number", "Hold the ℓ1 term under this, in place of its weight.")
    constraint: MatrixLike | Sequence[MatrixLike] | None = option(
        "matrices", "Orthogonal projections, in whose range x − prior is held."
    )
    covariance: MatrixLike | None = option(
        "matrix",
        "A prior covariance Q. The damping term becomes damping · vᴴ Q⁻¹ v, with v = x − prior − "
        "drift · β, and the damping is 1 by default.",
    )
    drift: ArrayLike | None = option("models", "With a covariance: trends that are fitted freely.")
    nuisance: MatrixLike | None = option(
        "matrix",
        "Real columns as long as b, such as a regional trend or an offset for each line, that are "
        "fitted freely beside the model. An iteration then takes two passes.",
    )
    truncation: int | str | None = option(
        "count or rule", "The singular triplets to keep, in place of any penalty, or a rule."
    )
    outliers: float | None = option("number", "Drop rows beyond this many sigma; 3 is usual.")
    store: PathLike | None = option(
        "folder",
        "A folder or URL for what a plan makes. The solve then chooses whether to compress, how "
        "finely, and whether to refine; it says what it chose, and reuses what is there.",
    )
    refine: MatrixLike | None = option(
        "source", "The full matrix. The result is then its own, after a few passes over it."
    )
    preconditioner: MatrixLike | None = option(
        "factors", "Factors from svd. They cut the iterations, and do not change the answer."
    )
    method: str | None = option("name", f"By default the one that fits, of {', '.join(METHODS)}.")
    factors: MatrixLike | Sequence[MatrixLike] | None = option(
        "several factors", "Factors from svd to solve with. χ² still comes from the matrix."
    )
    rank: int | None = option("count", "Sketch the weighted matrix to this rank, with no factors.")
    modes: ArrayLike | None = option("models", "Models to add to the factors' subspace.")
    coupling: float | None = option(
        "number", "The κ of sr3, the first ρ of admm, or the weight of a constraint's penalty."
    )
    inner: str | None = option(
        "name",
        "The solver within focusing: golub-kahan, lsrn, or with a rank rsvd or rps. Within admm "
        "and sr3: inexact or exact.",
    )
    rtol: float | None = option(
        "share",
        "The optimality residual allowed, 1e-6 by default. For sums of squares it bounds the "
        "relative error of weights · (x − prior). With a store it is also the model error allowed, "
        "and is 1e-4 by default for squares, 0.05 for focusing, and else 1e-3.",
    )
    max_iterations: int | None = option(
        "count",
        "The default, 1,000 + 30 n up to 100,000, only stops an iteration that is getting nowhere. "
        "Focusing counts reweightings, and stops at 30.",
    )
    x0: ArrayLike | None = option(
        "cells",
        "A model to start from, such as the last one found. It saves passes, and does not change "
        "the minimum of a convex objective.",
    )
    callback: Callable[[Array], object] | None = option(
        "function", "It is called after each iteration, with the model x so far."
    )
    seed: int = option("index", "For the random vectors of a trace estimate or a sketch.", 0)
    checkpoint: PathLike | None = option(
        "folder", "A folder for the state of a long solve, from which the same call goes on."
    )
    grid: GridLike | None = option("setting", "The layout of the columns, if A does not carry it.")
    storage_options: StorageOptions = option("setting", "For every URL.")
    client: Client | None = option("setting", "The Dask cluster, if not the active one.")
    memory: MemoryLike = option("setting", "For each process.")

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Options":
        names = [known.name for known in fields(cls)]
        for name in given.keys() - names:
            near = [f" Did you mean {n!r}?" for n in difflib.get_close_matches(name, names, 1)]
            raise TypeError(f"solve() got an unexpected keyword argument {name!r}.{''.join(near)}")
        return cls(**{name: value for name, value in given.items() if value is not None})

    def check(self) -> None:
        """What can be said of the options without the matrix or the method."""
        if checks.number("norm", self.norm, zero=True) > 2:
            raise TerasolveError(f"norm is the p of an ℓp norm, from 0 to 2, not {self.norm:g}.")
        if not 1 <= checks.number("smoothing_norm", self.smoothing_norm, zero=True) <= 2:
            raise TerasolveError(f"smoothing_norm is from 1 to 2, not {self.smoothing_norm:g}.")
        names: dict[str, Any] = {"misfit": MISFITS, "method": METHODS, "wavelet": wavelet_names()}
        for name, value in vars(self).items():
            if name in names and value is not None:
                checks.choice(name, value, names[name])
            if name in ("radius", "coupling") and value is not None:
                checks.number(name, value)
            if name in ("damping", "smoothing") and not isinstance(value, str | None):
                checks.number(name, value, zero=True)
        if self.callback is not None and not callable(self.callback):
            raise TerasolveError("callback must be a function that takes the model.")
        if not isinstance(self.outliers, bool | None):
            checks.number("outliers", self.outliers)
        listed = [] if self.penalties is None else self.penalties
        if not isinstance(listed, list | tuple) or not all(type(p) is Penalty for p in listed):
            raise TerasolveError("penalties is a list of terms, as in [ts.Penalty(D, weight=1)].")
        if self.factors is not None and self.rank is not None:
            raise TerasolveError("Give either factors or rank, not both.")
        if self.method == "standard-form" and self.rank and self.refine is not None:
            raise TerasolveError("method='standard-form' refines only without a rank.")
        if self.outliers and self.sigma is None:
            raise TerasolveError("outliers is counted in standard deviations, so it needs sigma.")
        if self.nuisance is not None and self.misfit not in (None, "l2"):
            raise TerasolveError(
                "A trend, offsets or nuisance are fitted by least squares, so they do not go with "
                f"misfit={self.misfit!r}. Use outliers, best with damping='gcv'."
            )
        if self.drift is not None and self.covariance is None:
            raise TerasolveError("drift needs a covariance.")
        if self.covariance is not None and (self.weights is not None or self.norm != 2):
            raise TerasolveError("A covariance takes the place of weights and norm. Scale it.")
        if self.radius and 1 not in (self.norm, self.smoothing_norm):
            raise TerasolveError("radius is for an ℓ₁ term: it needs norm=1 or smoothing_norm=1.")
        if self.wavelet and self.norm == 2:
            raise TerasolveError("wavelet is for a sparse model, so it needs a norm under 2.")
