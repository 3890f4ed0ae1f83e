"""Random stiff and badly scaled problems, and their minima by QR or CVXPY."""

import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse

import terasolve as ts


@dataclass
class Mix:
    A: np.ndarray
    b: np.ndarray
    grid: tuple
    options: dict
    #: A few words on what makes it hard.
    label: str

    @property
    def squares(self):
        return all(norm == 2 for *_, norm in self.terms()) and "misfit" not in self.options

    def terms(self):
        """The misfit and each term as (rows, target, weight, norm), of x minus the prior."""
        given, n = self.options, self.A.shape[1]
        prior, sigma = np.broadcast_to(given.get("prior", 0.0), n), given["sigma"]
        found = [(self.A / sigma[:, None], (self.b - self.A @ prior) / sigma, 1.0, 2)]
        if given["damping"]:
            rows = np.diag(given.get("weights", np.ones(n)))
            found.append((rows, np.zeros(n), given["damping"], given.get("norm", 2)))
        if given.get("smoothing"):
            rows, norm = given["roughness"].toarray(), given.get("smoothing_norm", 2)
            found.append((rows, np.zeros(len(rows)), given["smoothing"], norm))
        for penalty in given.get("penalties", ()):
            rows = scipy.sparse.csr_array(penalty.operator).toarray()
            found.append((rows, penalty.target - rows @ prior, penalty.weight, penalty.norm))
        return found

    def value(self, change):
        (rows, target, *_), *others = self.terms()
        r = np.abs(rows @ change - target)
        inside = np.minimum(r, 1.345)
        misfits = {"l2": r**2, "l1": r, "huber": inside * (2 * r - inside)}
        total = misfits[self.options.get("misfit", "l2")].sum()
        return total + sum(w * np.sum(np.abs(D @ change - t) ** p) for D, t, w, p in others)

    def limits(self):
        prior = np.broadcast_to(self.options.get("prior", 0.0), self.A.shape[1])
        return [side - prior for side in self.options.get("bounds", (-np.inf, np.inf))]

    def error(self, x):
        """For squares the model's relative error, and else the objective's excess over CVXPY's."""
        change = x - self.options.get("prior", 0.0)
        low, high = self.limits()
        assert ((low - 1e-9 <= change) & (change <= high + 1e-9)).all()
        if not self.squares:
            return self.value(change) / self.value(self._by_cvxpy()) - 1
        weights, right = self.options.get("weights", 1.0), self._by_qr(change)
        return np.linalg.norm(weights * (change - right)) / np.linalg.norm(weights * right)

    def _by_qr(self, guess):
        """Within bounds, cells are held and freed from ``guess`` on until the optimum is proved."""
        rows = np.vstack([w**0.5 * D for D, _, w, _ in self.terms()])
        target = np.concatenate([w**0.5 * t for _, t, w, _ in self.terms()])
        order = np.argsort(-np.abs(rows).max(axis=1))
        rows, target, (low, high) = rows[order], target[order], self.limits()
        x = np.clip(guess, low, high)
        held = (x <= low + 1e-11) | (x >= high - 1e-11)
        for _ in range(10 * len(x)):
            Q, R, pivots = scipy.linalg.qr(rows[:, ~held], pivoting=True)
            left, best = Q.T @ (target - rows[:, held] @ x[held]), x.copy()
            count = len(pivots)
            best[np.flatnonzero(~held)[pivots]] = scipy.linalg.solve_triangular(
                R[:count], left[:count]
            )
            if (beyond := ~held & ((best < low) | (best > high))).any():
                shares = (np.clip(best, low, high) - x)[beyond] / (best - x)[beyond]
                x = np.clip(x + shares.min() * (best - x), low, high)
                held[np.flatnonzero(beyond)[shares.argmin()]] = True
                continue
            # Taken in the complement of the free columns, the slopes are free of heavy rounding.
            x, outside = best, Q[:, count:].T @ rows
            downhill = outside.T @ left[count:] / (np.linalg.norm(outside, axis=0) + 1e-300)
            inward = held * np.where(x - low < high - x, downhill, -downhill)
            if inward.max() <= 1e-9 * np.linalg.norm(left[count:]):
                return x
            held[inward.argmax()] = False
        raise AssertionError("The active set did not settle.")

    def _by_cvxpy(self):
        """In unknowns that make the heavy terms no heavier than the others."""
        terms, (low, high) = self.terms(), self.limits()
        scaled = [(w ** (1 / p) * D, w ** (1 / p) * t, p) for D, t, w, p in terms]
        stacked, target = (np.concatenate([term[i] for term in scaled]) for i in (0, 1))
        U, s, Vt = np.linalg.svd(stacked, full_matrices=False)
        centre, basis = Vt.T @ (U.T @ target / s), Vt.T / s
        u = cp.Variable(len(s))
        misfits = {
            "l2": cp.sum_squares,
            "l1": cp.norm1,
            "huber": lambda v: cp.sum(cp.huber(v, 1.345)),
        }
        parts = [(D @ basis) @ u + (D @ centre - t) for D, t, _ in scaled]
        total = misfits[self.options.get("misfit", "l2")](parts[0])
        for part, (*_, p) in zip(parts[1:], scaled[1:], strict=True):
            total += cp.sum_squares(part) if p == 2 else cp.sum(cp.abs(part) ** p)
        change = basis @ u + centre
        within = [low <= change, change <= high] if "bounds" in self.options else []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            cp.Problem(cp.Minimize(total), within).solve(solver=cp.CLARABEL)
        return np.clip(change.value, low, high)


def draw(seed, shapes=((48, (8, 12)), (150, (6, 8)))):
    """Errors over six decades, penalties up to 1e14, a common part, priors, bounds, other norms."""
    rng = np.random.default_rng(seed)
    m, grid = shapes[rng.integers(len(shapes))]
    cells, at = np.indices(grid).reshape(2, -1).T / grid, rng.random((m, 1, 2))
    n, distances, words = len(cells), np.linalg.norm(cells - at, axis=2), []
    A = 1e-3 / (distances**2 + 0.01) ** 1.5
    if rng.random() < 0.3:
        A, words = A * rng.standard_normal(A.shape), ["rough"]
    true = np.exp(-np.sum((cells - 0.35) ** 2, axis=1) / 0.03)
    true += 0.7 * (np.linalg.norm(cells - 0.65, axis=1) < 0.2)

    def maybe(word, chance):
        words.extend([word] * (drawn := bool(rng.random() < chance)))
        return drawn

    if maybe("common part", 0.3):
        A = A + 10 ** rng.uniform(1, 4)
    sigma = np.full(m, 0.05)
    if maybe("precise rows", 0.4):
        sigma[rng.choice(m, rng.integers(1, 6), replace=False)] *= 10 ** rng.uniform(-6, -3)
    elif maybe("six decades", 0.5):
        sigma *= 10 ** rng.uniform(-6, 0, m)
    # No datum is known to more than ten digits, however large the part that the rows share.
    sigma = np.maximum(sigma, 1e-10 * np.abs(A @ true))
    # Any larger, and the rounding of b itself would be a noticeable part of the least sigma.
    prior = min(2670.0, 1e11 * sigma.min() / np.abs(A).sum(axis=1).max()) * maybe("prior", 0.3)
    b = A @ (prior + true) + sigma * rng.standard_normal(m)
    options = {"sigma": sigma, "damping": 10 ** rng.uniform(-1, 1.5), "prior": prior}
    if maybe("smoothing", 0.6):
        kind = rng.choice(["gradient", "laplacian"]).item()
        heaviness = rng.uniform(3, 12) if maybe("heavy smoothing", 0.15) else rng.uniform(0, 2)
        options |= {"smoothing": 10**heaviness, "roughness": ts.roughness(grid, kind)}
        if maybe("no damping", 0.5):
            options["damping"] = 0
        if heaviness < 3 and maybe("total variation", 0.3):
            options["smoothing_norm"] = rng.choice([1, 1, 1.4]).item()
    if options["damping"]:
        if maybe("weights", 0.3):
            options["weights"] = 10 ** rng.uniform(-1, 1, n)
        if maybe("compact", 0.15):
            options["norm"] = rng.choice([1, 1.5]).item()
    if maybe("heavy penalty", 0.6):
        count, norm = rng.integers(1, 6), 1 if maybe("in the 1-norm", 0.1) else 2
        rows = np.eye(n)[rng.choice(n, count, replace=False)]
        rows = [rows, rows - np.roll(rows, 1, axis=1), rng.random((count, n))][rng.integers(3)]
        weight, target = 10 ** (rng.uniform(6, 14) * norm / 2), rows @ (prior + true)
        operator = scipy.sparse.csr_array(rows)
        options["penalties"] = [ts.Penalty(operator, weight=weight, norm=norm, target=target)]
    if maybe("bounds", 0.3):
        options["bounds"] = prior - 0.01, prior + 1.05
    if maybe("robust", 0.12):
        options["misfit"] = rng.choice(["l1", "huber"]).item()
    return Mix(A, b, grid, options, f"{m} x {n}: {', '.join(words)}")
