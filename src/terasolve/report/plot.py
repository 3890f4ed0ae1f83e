"""Figures of factors, solutions and models. Each function returns a Matplotlib figure."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from terasolve import checks
from terasolve.arrays import Array
from terasolve.drivers.options import Options
from terasolve.drivers.rules import DISCREPANCY
from terasolve.drivers.solution import Solution
from terasolve.drivers.statement import checked_data, state
from terasolve.errors import TerasolveError
from terasolve.opening import open_matrix
from terasolve.operators.lowrank import LowRank
from terasolve.report.canvas import new_figure
from terasolve.report.maps import tomography
from terasolve.report.slices import slices
from terasolve.report.stations import stations
from terasolve.store.location import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["convergence", "fit", "lcurve", "picard", "slices", "spectrum", "stations", "tomography"]

_MOST_POINTS = 20_000
_WEIGHED = {"damping": "weighted model", "truncation": "weighted model", "smoothing": "roughness"}


def spectrum(S: LowRank | PathLike) -> Figure:
    """The singular values of low-rank factors, or of their store.

    Examples
    --------
    >>> spectrum(ts.svd(ts.problems.classic("shaw").A, rank=15)).savefig("spectrum.png")
    """
    S = _factors(S)
    figure = new_figure()
    axes = figure.subplots()
    axes.semilogy(np.arange(1, S.rank + 1), S.s, ".-", markersize=3)
    title = f"Rank {S.rank:,}, Frobenius error {S.error:.2g}"
    axes.set(xlabel="index", ylabel="singular value", title=title)
    axes.locator_params(axis="x", integer=True)
    return figure


def picard(
    S: LowRank | PathLike,
    b: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Figure:
    """The weighted singular values σ beside the data's coefficients |uᴴ b|.

    Where the coefficients level off, at 1 if ``sigma`` is right, the rest is noise.

    Examples
    --------
    >>> shaw = ts.problems.classic("shaw")
    >>> picard(ts.svd(shaw.A, rank=15), shaw.b, sigma=shaw.sigma).savefig("picard.png")
    """
    S = _factors(S)
    problem = state(S, Options(damping=1.0, sigma=sigma, weights=weights))
    factors = problem.settings.factors_of(problem.matrix)
    data = np.abs(factors.left.reduce(problem.reduced(checked_data(b, problem)))[:, 0])
    figure, index = new_figure(), np.arange(1, data.size + 1)
    axes = figure.subplots()
    axes.semilogy(index, factors.s, "-", label="σ")
    axes.semilogy(index, data, ".", markersize=4, label="|uᴴb|")
    axes.semilogy(index, data / np.maximum(factors.s, 1e-300), "x", markersize=3, label="|uᴴb| / σ")
    if sigma is not None:
        axes.axhline(1, color="0.5", linestyle=":", label="noise")
    axes.set(xlabel="index", title="Picard plot")
    axes.locator_params(axis="x", integer=True)
    axes.legend()
    return figure


def lcurve(solution: Solution) -> Figure:
    """The L-curve of a solve whose parameter a rule chose, beside that rule's criterion.

    For a norm of 1 or less it is the Pareto curve. Under a robust misfit, χ² is the robust one
    that the rule went by.

    Examples
    --------
    >>> shaw = ts.problems.classic("shaw")
    >>> lcurve(ts.solve(shaw.A, shaw.b, damping="lcurve")).savefig("lcurve.png")
    """
    curve = solution.curve
    if curve is None:
        mend = "Draw one of its columns" if solution.columns else "Solve with a rule, such as 'gcv'"
        raise TerasolveError(f"This solution has no curve. {mend}.")
    order = np.argsort(curve.values)
    values, chi2, norms, score = (
        v[order] for v in (curve.values, curve.chi2, curve.norm, curve.criterion)
    )
    # Where the model has all but vanished there is nothing to see.
    shown = (norms >= 0.02 * np.interp(curve.chosen, values, norms)) | (values <= curve.chosen)
    figure = new_figure(10, 3.8)
    left, right = figure.subplots(1, 2)
    label = f"{curve.parameter} {curve.chosen:.3g}"
    weighed = _WEIGHED.get(curve.parameter, f"residual of {curve.parameter}")
    size = f"{'' if curve.power == 2 else f'ℓ{curve.power:g} '}norm of the {weighed}"
    if curve.power <= 1:
        across, up = norms, np.sqrt(chi2)
        left.set(xlabel=size, ylabel="√χ²", title="Pareto curve")
    else:
        across, up = chi2, norms
        left.set(xlabel="χ²", ylabel=size, title="L-curve")
        left.set(xscale=_scale(across[shown]), yscale=_scale(up[shown]))
    left.plot(across[shown], up[shown])
    left.plot(
        *(np.interp(curve.chosen, values, v) for v in (across, up)), "o", color="C3", label=label
    )
    left.legend()
    names = {
        DISCREPANCY: ("χ²", chi2),
        "lcurve": ("sharpness of the corner", -score),
        "upre": ("risk + 1", score + 1),
    }
    name, drawn = names.get(curve.rule, ("criterion", score))
    right.plot(values[shown], drawn[shown])
    right.axvline(curve.chosen, color="C3", linestyle="--")
    right.set(
        xscale="linear" if curve.parameter == "truncation" else _scale(values[shown]),
        xlabel=curve.parameter,
    )
    right.set(yscale=_scale(drawn[shown]), ylabel=name, title=curve.rule)
    return figure


def fit(b: ArrayLike, predicted: ArrayLike, *, sigma: ArrayLike | None = None) -> Figure:
    """Predicted against observed data, and the residuals beside a unit Gaussian.

    Examples
    --------
    >>> fit([1.0, 2.0, 3.0], [1.1, 2.0, 2.8], sigma=0.1).savefig("fit.png")
    """
    observed = checks.vector("b", b, np.size(b), "rows")
    found = checks.vector("predicted", predicted, observed.size, "rows")
    misses = (
        (observed - found)
        / checks.positive_vector("sigma", 1 if sigma is None else sigma, observed.size, "rows")
    ).real
    figure = new_figure(10, 3.8)
    left, right = figure.subplots(1, 2)
    every = -(-observed.size // _MOST_POINTS)
    left.plot(observed.real[::every], found.real[::every], ".", markersize=3)
    left.axline((observed.real.mean(),) * 2, slope=1, color="0.5", linewidth=0.8)
    left.set(xlabel="observed", ylabel="predicted")
    # A few wild readings would squeeze the rest into one bar.
    reach = 3 * np.percentile(np.abs(misses), 95, method="higher") or np.inf
    if beyond := np.count_nonzero(np.abs(misses) > reach):
        right.set_title(f"{beyond:,} beyond ±{reach:.3g} are left out", fontsize="medium")
    right.hist(
        misses[np.abs(misses) <= reach], bins=min(60, max(5, misses.size // 10)), density=True
    )
    right.set(xlabel="residual" if sigma is None else "residual / sigma", ylabel="density")
    if sigma is not None:
        t = np.linspace(-4, 4, 200)
        right.plot(t, np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi), color="C3")
    return figure


def convergence(solution: Solution) -> Figure:
    """χ² and the optimality residual at each iteration.

    Examples
    --------
    >>> shaw = ts.problems.classic("shaw")
    >>> convergence(ts.solve(shaw.A, shaw.b, damping=1e-4)).savefig("convergence.png")
    """
    figure = new_figure(10, 3.4)
    steps = np.arange(1, len(solution.history) + 1)
    for axes, name, label in zip(
        figure.subplots(1, 2), ("chi2", "error"), ("χ²", "optimality residual"), strict=True
    ):
        values = solution.history[name]
        axes.plot(steps, values, ".-", markersize=4)
        axes.set(xlabel="iteration", ylabel=label, yscale=_scale(values[values > 0]))
        axes.locator_params(axis="x", integer=True)
        if not steps.size:
            axes.text(0.5, 0.5, "solved without iterating", ha="center", transform=axes.transAxes)
    return figure


def _scale(values: Array) -> str:
    """Over a short range, the labels of a logarithmic axis run into each other."""
    return "log" if values.size and 0 < 30 * values.min() < values.max() else "linear"


def _factors(given: LowRank | PathLike) -> LowRank:
    S = open_matrix(given) if isinstance(given, str | os.PathLike) else given
    if not isinstance(S, LowRank):
        raise TerasolveError("This figure is of low-rank factors, as ts.svd returns them.")
    return S
