"""The classic one-dimensional test problems: Fredholm and Volterra equations of the first kind.

The kernels and solutions are those collected by Hansen (1994), by the midpoint rule unless said.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from terasolve import checks
from terasolve.arrays import Array
from terasolve.operators.sources import as_operator
from terasolve.problems.synthetic import Problem, add_noise


def _midpoints(low: float, high: float, n: int) -> tuple[Array, Array, float]:
    """s as a column, t as a row, and the step."""
    step = (high - low) / n
    t = low + step * (np.arange(n) + 0.5)
    return t[:, None], t, step


def _shaw(n: int) -> tuple[Array, Array]:
    """Light through a slit."""
    s, t, step = _midpoints(-np.pi / 2, np.pi / 2, n)
    kernel = ((np.cos(s) + np.cos(t)) * np.sinc(np.sin(s) + np.sin(t))) ** 2
    return step * kernel, 2 * np.exp(-6 * (t - 0.8) ** 2) + np.exp(-2 * (t + 0.5) ** 2)


def _gravity(n: int) -> tuple[Array, Array]:
    """A line of mass at depth 0.25."""
    s, t, step = _midpoints(0, 1, n)
    return step * 0.25 * (0.25**2 + (s - t) ** 2) ** -1.5, np.sin(np.pi * t) + np.sin(
        2 * np.pi * t
    ) / 2


def _foxgood(n: int) -> tuple[Array, Array]:
    s, t, step = _midpoints(0, 1, n)
    return step * np.hypot(s, t), t


def _heat(n: int) -> tuple[Array, Array]:
    """The temperature at a surface from that inside. The solution is a short pulse."""
    _, t, step = _midpoints(0, 1, n)
    kernel = step * t**-1.5 * np.exp(-1 / (4 * t)) / (2 * np.sqrt(np.pi))
    u = 20 * step * np.arange(1, n + 1)
    pulse = [0.75 * u**2 / 4, 0.75 + (u - 2) * (3 - u), 0.75 * np.exp(-2 * (u - 3))]
    return scipy.linalg.toeplitz(kernel, np.zeros(n)), np.select([u < 2, u < 3, u <= 10], pulse)


def _phillips(n: int) -> tuple[Array, Array]:
    s, t, step = _midpoints(-6, 6, n)

    def bump(u: Array) -> Array:
        return np.where(np.abs(u) < 3, 1 + np.cos(np.pi * u / 3), 0.0)

    return step * bump(s - t), bump(t)


def _laplace(solution: Callable[[Array], Array]) -> Callable[[int], tuple[Array, Array]]:
    """The Laplace transform at s in (0, 10], by Gauss–Laguerre quadrature."""

    def make(n: int) -> tuple[Array, Array]:
        t = scipy.linalg.eigvalsh_tridiagonal(2 * np.arange(n) + 1.0, np.arange(1.0, n))
        # The weights underflow, so they are formed as logarithms: w = t / ((n + 1) Lₙ₊₁(t))².
        previous, current, shift = np.ones(n), 1 - t, np.zeros(n)
        for k in range(1, n + 1):
            previous, current = current, ((2 * k + 1 - t) * current - k * previous) / (k + 1)
            size = np.hypot(previous, current)
            previous, current, shift = previous / size, current / size, shift + np.log(size)
        log_weights = np.log(t) - 2 * (np.log((n + 1) * np.abs(current)) + shift)
        s = 10 * np.arange(1, n + 1)[:, None] / n
        exponents = (1 - s) * t + log_weights
        return np.exp(np.where(exponents < -300, -np.inf, exponents)), solution(t)

    return make


def _spike_train(n: int) -> Array:
    x = np.zeros(n)
    x[(n * np.array([0.15, 0.4, 0.6, 0.85])).astype(int)] = 1.0, -0.6, 0.8, -1.0
    return x


def _spikes(n: int) -> tuple[Array, Array]:
    """Spiky deconvolution."""
    s, t, _ = _midpoints(0, 1, n)
    squares = ((s - t) / 0.05) ** 2
    return (1 - squares) * np.exp(-squares), _spike_train(n)


def _sensing(n: int) -> tuple[Array, Array]:
    """Compressed sensing, from a fifth as many random samples."""
    return np.random.default_rng(0).standard_normal((max(n // 5, 1), n)), _spike_train(n)


def _steps(n: int) -> tuple[Array, Array]:
    """A blocky signal under a Gaussian blur."""
    s, t, _ = _midpoints(0, 1, n)
    return np.exp(-(((s - t) / 0.05) ** 2)), np.cumsum(_spike_train(n))


_PROBLEMS = {
    "shaw": _shaw,
    "gravity": _gravity,
    "foxgood": _foxgood,
    "heat": _heat,
    "phillips": _phillips,
    "laplace-1": _laplace(lambda t: np.exp(-t / 2)),
    "laplace-2": _laplace(lambda t: 1 - np.exp(-t / 2)),
    "laplace-3": _laplace(lambda t: t**2 * np.exp(-t / 2)),
    "laplace-4": _laplace(lambda t: (t > 2).astype(float)),
    "spikes": _spikes,
    "sensing": _sensing,
    "steps": _steps,
}


def classic(name: str, n: int = 200, *, noise: float = 0.01, seed: int = 0) -> Problem:
    """A classic ill-posed problem with n unknowns.

    Parameters
    ----------
    name : str
        ``"shaw"``, ``"gravity"``, ``"foxgood"``, ``"heat"``, ``"phillips"``, or the inverse
        Laplace transform with one of four solutions, ``"laplace-1"`` to ``"laplace-4"``. Or one of
        Luiken's (2021, §6.1.1) for an ℓ₁ term, with solutions of our own: ``"spikes"``,
        ``"sensing"`` (n/5 rows) and ``"steps"``.
    n : int
    noise : float
        The noise's standard deviation over the RMS of the data.
    seed : int

    Examples
    --------
    >>> shaw = classic("shaw", 100)
    >>> r = ts.solve(shaw.A, shaw.b, sigma=shaw.sigma)
    >>> round(r.chi2, 3)
    1.0
    """
    matrix, x = _PROBLEMS[checks.choice("problem", name, _PROBLEMS)](
        checks.integer("n", n, least=2)
    )
    b, sigma = add_noise(
        matrix @ x, noise, np.random.default_rng(checks.integer("seed", seed, least=0))
    )
    return Problem(as_operator(matrix), b, x, sigma)
