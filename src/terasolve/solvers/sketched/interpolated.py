"""The interpolating sketch: a model that is linear between a few nodes (Hogue, 2020, §6.2)."""

import functools
from dataclasses import replace

import numpy as np
import scipy.sparse

from terasolve.arrays import Sparse, spans, triangle
from terasolve.errors import TerasolveError
from terasolve.grid import Grid
from terasolve.solvers import rules
from terasolve.solvers.conjugate import Iterate
from terasolve.solvers.iterative import with_model_error
from terasolve.solvers.request import Outcome, Request
from terasolve.solvers.schemes import FLOOR
from terasolve.solvers.spectrum import Spectrum


def interpolated(request: Request) -> Outcome:
    """The objective's minimum among such models, from one pass."""
    if request.rank is None:
        raise TerasolveError("method='interpolated' needs a rank: the most nodes to use.")
    s, here = request.statement, request.runner.here
    S = scipy.sparse.csc_array(interpolation(request.operator.grid, request.rank) * s.weights)
    if (size := 2 * len(s.b) * S.shape[1] * s.dtype.itemsize) > here.spare // 2:
        raise here.budget.refuse("The image of the nodes", size, here.spare // 2)
    images, bends = [], []
    for batch in spans(S.shape[1], request.passes.widest(S.shape[1], s.dtype)):
        Z = S[:, batch].toarray().astype(s.dtype)
        images.append(request.passes.forward(Z / s.weights, scale=s.precision))
        bends += [s.smoothing * (S.T @ s.bend(Z))] if s.smoothing else []
    KS = np.hstack(images)
    R, fixed = triangle(np.hstack([KS, request.data])), np.hstack(bends) if bends else None
    spectrum, basis = Spectrum.of_pair(R[:, :-1], R[:, -1:], (S.T @ S).toarray(), fixed, s)
    damping, curve, doubt = request.damping, None, None
    if isinstance(damping, str):
        choice = rules.choose(damping, spectrum, rules.search_range(damping, spectrum, FLOOR))
        damping, curve, doubt = choice.curve.chosen, choice.curve, choice.doubt
    y = basis @ spectrum.coefficients(damping)
    iterate = Iterate(S @ y, request.data - KS @ y, 0.0, converged=True)
    outcome = Outcome(iterate, damping, s.smoothing, curve=curve)
    return with_model_error(request, replace(outcome, doubts=(doubt,)))


def interpolation(grid: Grid, most: int) -> Sparse:
    """From at most so many nodes, about equally many cells apart on each axis, to the columns."""
    shape = np.array(grid.shape)
    counts = np.where(np.isin(range(shape.size), grid.untransformed), shape, 1)
    while (counts < shape).any():
        axis = np.argmax(np.where(counts < shape, shape / counts, 0))
        if counts.prod() // counts[axis] * (counts[axis] + 1) > most:
            break
        counts[axis] += 1
    hats = map(_hats, grid.shape, counts)
    whole = scipy.sparse.csr_array(functools.reduce(scipy.sparse.kron, hats))
    active = whole if grid._places is None else whole[grid._places]
    return active[:, np.flatnonzero(active.sum(axis=0))]


def _hats(cells: int, nodes: int) -> Sparse:
    places = np.linspace(0, nodes - 1, cells)
    lower = np.floor(places).astype(int)
    rows, columns = np.tile(np.arange(cells), 2), np.minimum([*lower, *lower + 1], nodes - 1)
    shares = np.concatenate([1 - (places - lower), places - lower])
    return scipy.sparse.csr_array((shares, (rows, columns)), shape=(cells, nodes))
