"""Solves within the span of V and any known modes, where everything is k × k.

These are Voronin et al.'s (2015) eq. 5.13, and Xiang and Zou's randomized GSVD (Algorithm 3).
"""

import functools
from dataclasses import replace

import numpy as np

from terasolve.arrays import Array, adjoint_of, epsilon, spans, triangle
from terasolve.errors import TerasolveError
from terasolve.solvers import rules
from terasolve.solvers.conjugate import Iterate
from terasolve.solvers.request import Outcome, Request
from terasolve.solvers.schemes import appraised, factor_system, spectral_choice
from terasolve.solvers.spectrum import Spectrum


class Subspace:
    """The objective for z = [V, modes] w. With ``exact``, K V is taken from the operator."""

    def __init__(self, request: Request, *, exact: bool) -> None:
        self.system = factor_system(request)
        factors, statement = self.system.factors, request.statement
        self._right, self._rank = factors.right, factors.s.size
        self._modes = self._new_directions(request)
        self.size = self._rank + self._modes.shape[1]
        if not exact and self.size == self._rank:
            self.image, self.statement = np.diag(factors.s), self.system.statement
            return
        here, m = request.runner.here, len(statement.b)
        if (size := 2 * m * (self.size + 1) * statement.dtype.itemsize) > here.spare // 2:
            raise here.budget.refuse("The image of the subspace", size, here.spare // 2)
        known = 0 if exact else self._rank
        images = [factors.left.expand(np.diag(factors.s)[:, :known])] if known else []
        units = np.eye(self.size, dtype=statement.dtype)[:, known:]
        for batch in spans(units.shape[1], request.passes.widest(units.shape[1], statement.dtype)):
            x = self.expand(units[:, batch]) / statement.weights
            images.append(request.passes.forward(x, scale=statement.precision))
        R = triangle(np.hstack([*images, request.data]))
        self.image, self.statement = R[:, :-1], statement.reduced(R[:, -1:], 0.0)

    def _new_directions(self, request: Request) -> Array:
        """What the modes add to the span of V, as orthonormal columns."""
        if request.modes is None:
            return np.zeros((self.system.columns, 0))
        modes = request.modes * request.statement.weights
        modes = modes / np.maximum(np.linalg.norm(modes, axis=0), 1e-300)
        for least in (1e-10, 0.5):
            if modes.shape[1]:
                Q, sizes, _ = np.linalg.svd(
                    modes - self._right.expand(self._right.reduce(modes)), full_matrices=False
                )
                modes = Q[:, sizes > least]
        return modes

    def expand(self, w: Array) -> Array:
        return np.asarray(self._right.expand(w[: self._rank]) + self._modes @ w[self._rank :])

    @functools.cached_property
    def bend(self) -> Array:
        """The Gram matrix of L times the basis."""
        inner = self._right.project(self.statement.bend)
        if self.size == self._rank:
            return inner
        bent = self.statement.bend(self._modes)
        across = self._right.reduce(bent)
        return np.block([[inner, across], [adjoint_of(across), adjoint_of(self._modes) @ bent]])

    def over_damping(self, smoothing: float) -> tuple[Spectrum, Array]:
        fixed = smoothing * self.bend if smoothing else None
        return Spectrum.of_pair(
            self.image, self.statement.b, np.eye(self.size), fixed, self.statement
        )

    def over_smoothing(self, damping: float) -> tuple[Spectrum, Array]:
        fixed = damping * np.eye(self.size) if damping else None
        return Spectrum.of_pair(self.image, self.statement.b, self.bend, fixed, self.statement)


def in_subspace(request: Request, *, exact: bool = False) -> Outcome:
    space, smoothing = Subspace(request, exact=exact), request.statement.smoothing
    if isinstance(request.damping, str) or not (request.smoothing_rule or smoothing):
        spectrum, basis = space.over_damping(smoothing)
        outcome = spectral_choice(request.damping, "damping", space.system, spectrum)
        value = outcome.damping
    else:
        spectrum, basis = space.over_smoothing(request.damping)
        outcome = spectral_choice(
            request.smoothing_rule or smoothing, "smoothing", space.system, spectrum
        )
        value = outcome.damping
        outcome = replace(outcome, damping=request.damping, smoothing=value)
    w = basis @ spectrum.coefficients(value)
    z = space.expand(w)
    # With the operator's own image the small residual has the norm of the full one.
    iterate = Iterate(z, space.statement.b - space.image @ w, 0.0, converged=True)
    return appraised(request, space.system, replace(outcome, iterate=iterate), residual=not exact)


def truncated(request: Request) -> Outcome:
    """The leading terms of the SVD, or with a roughness of the generalized SVD, undamped."""
    general = request.statement.roughness is not None
    space = Subspace(request, exact=general)
    spectrum, basis = space.over_smoothing(0.0) if general else space.over_damping(0.0)
    present = np.flatnonzero(spectrum.fixed > (10 * epsilon(request.operator.dtype)) ** 2)
    order = present[np.argsort(spectrum.varied[present] / spectrum.fixed[present])]
    if not order.size:
        raise TerasolveError("The matrix is zero, so it has no terms to keep.")
    # Column j keeps the first j + 1 terms.
    Y = np.zeros((spectrum.pull.size, order.size), spectrum.pull.dtype)
    Y[order] = np.triu(np.outer(spectrum.pull[order] / spectrum.fixed[order], np.ones(order.size)))
    assert request.truncation is not None
    sizes, rows = spectrum.varied @ np.abs(Y) ** 2, space.statement.rows
    count, curve, doubt = rules.truncate(request.truncation, spectrum.misfit(Y), sizes, rows)
    if count > space.size:
        raise TerasolveError(
            f"truncation={count} is more than the {space.size} terms of the factors."
        )
    z = space.expand(basis @ Y[:, [min(count, order.size) - 1]])
    iterate = Iterate(z, space.statement.b, 0.0, converged=True)
    outcome = Outcome(iterate, 0.0, 0.0, curve=curve, truncation=count, doubts=(doubt,))
    return appraised(request, space.system, outcome)
