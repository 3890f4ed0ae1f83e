"""Choosing the weight of any term by solving along its Pareto curve: misfit against norm."""

from dataclasses import replace

import numpy as np

from terasolve.arrays import Array, norm
from terasolve.cluster.progress import progress
from terasolve.drivers import rules
from terasolve.drivers.checkpoint import Checkpoint
from terasolve.drivers.rules import DISCREPANCY, Choice, Rule
from terasolve.objective.losses import Gaussian
from terasolve.objective.terms import Objective
from terasolve.solvers.hessian.lengths import EVEN, lengths_of_matrix
from terasolve.solvers.solver import Goal, Iterate, Solver
from terasolve.solvers.spectrum import Measures

#: Points need their χ² right only to a hundredth, and those far from χ² = 1 only to a tenth.
_NEAR_RTOLS, _FAR_RTOL, _CHI2_SLACK = (5e-4, 2e-3), 0.02, 0.005
_STEP, _MOST_POINTS = 10**0.5, 30
#: Beyond this χ² the steps are longer, up to this. χ² falls at most as the weight's square.
_FAR_CHI2, _LONGEST_STEP = 1e3, 1e3
#: The data are shaken by this share of their residual to count the degrees of freedom.
_SHAKE = 0.3


def hiding_factor(solver: Solver, objective: Objective) -> float:
    """The factor by which heavy rows outweigh the others, or 1 if too little to hide a weight."""
    lengths = lengths_of_matrix(objective, solver.settings.spare)
    factor = float(lengths.rows.max()) / lengths.ordinary_row
    return factor if factor > EVEN else 1.0


class Search:
    """Solves, each from the last. A point is χ², the term's size, the freedom and z's change."""

    def __init__(
        self,
        solver: Solver,
        objective: Objective,
        rule: Rule,
        saved: Checkpoint,
        start: Iterate | None = None,
    ) -> None:
        self._solver, self._objective, self._rule, self._saved = solver, objective, rule, saved
        (self._term,) = (term for term in objective.terms if term.name == rule.term)
        self._power = getattr(self._term.loss, "p", 2)
        self._points: dict[float, list[float]] = {}
        self.last = start
        if saved.stage == "search":
            self._points = {weight: rest for weight, *rest in saved.arrays["points"].tolist()}
            self.last = saved.iterate()

    def choose(self, goal: Goal, first: float | None = None, *, near: bool = False) -> Choice:
        """From the weight ``first``, or else from one at which the data hardly move the model.

        If the first is ``near`` the right one, the steps begin short.
        """
        rule, fitting = self._rule, self._rule.name == DISCREPANCY
        self._goal = Goal(float(np.clip(goal.rtol, *_NEAR_RTOLS)), max(goal.max_iterations, 1000))
        weights = [next(iter(self._points), None) or first or self._heavy()]
        with progress(f"choose {rule.term}") as self._shown:
            chi2 = [self._fit(weights[0])]
            upward = fitting and chi2[0] < 1
            met = fitting and abs(chi2[0] - 1) <= _CHI2_SLACK
            while len(weights) < _MOST_POINTS and not (
                met or (fitting and (chi2[-1] < 1) != upward)
            ):
                step = _STEP
                if near and len(weights) < 3:
                    # χ² goes as about the root of the weight, so this aims just beyond χ² = 1.
                    step = min(max(chi2[-1], 1 / max(chi2[-1], 1e-12)) ** 3, _STEP)
                elif fitting and chi2[-1] > _FAR_CHI2:
                    step = min(chi2[-1] ** 0.5, _LONGEST_STEP)
                weights.append(weights[-1] * (step if upward else 1 / step))
                chi2.append(self._fit(weights[-1]))
                goes_on = (near and len(weights) < 6) or (fitting and self._is_held_down(weights))
                if not goes_on and self._far_enough(chi2):
                    break
            chosen, doubt = weights[-1], None
            if fitting and not met and (chi2[-1] < 1) == upward:
                doubt = (rules.PRIOR_FITS if upward else rules.OUT_OF_REACH).format(chi2[-1])
            elif fitting and not met:
                chosen = self._fitting(sorted(weights[-2:]), chosen)
        values, measures = self._measures()
        if not fitting:
            index, doubt = rules.best_index(rule, measures)
            if rule.name == "lcurve" and len(weights) < _MOST_POINTS:
                # With no point clearly below the line, the corner is where the misfit has levelled.
                index, doubt = int(np.maximum(measures.curvature, 0.01).argmax()), None
            chosen = float(values[index])
        curve = rules.curve_of(rule, chosen, values, measures)
        return Choice(replace(curve, power=self._power), doubt)

    def known(self, now: Iterate, weight: float) -> Choice:
        """The curve of one point, for a weight that the solver has found by itself."""
        size = self._term.loss.value(self._term.residual(now.z))
        self._points[weight] = [self._objective.fit(now.residual), size, 0.0, 0.0]
        return Choice(rules.curve_of(self._rule, weight, *self._measures()), None)

    def _fitting(self, ends: list[float], weight: float) -> float:
        """The weight with χ² = 1 between these two."""
        slope = np.log(self._fit(ends[1]) / max(self._fit(ends[0]), 1e-12))
        slope /= np.log(ends[1] / ends[0])
        for _ in range(_MOST_POINTS // 2):
            if abs(self._fit(weight) - 1) <= _CHI2_SLACK:
                break
            logs = np.log([max(self._fit(end), 1e-12) for end in ends])
            share = np.clip(logs[0] / (logs[0] - logs[1]), 0.1, 0.9)
            if ends[1] > 1.03 * ends[0]:
                weight = float(ends[0] * (ends[1] / ends[0]) ** share)
                ends[self._fit(weight) > 1] = weight
            else:
                # The two have met on the error of an earlier solve, so only the slope is trusted.
                weight *= float(np.clip(self._fit(weight) ** (-0.7 / slope), 0.8, 1.25))
        self._fit(weight)
        return weight

    def _heavy(self) -> float:
        """A weight at which a step of steepest descent would cost more than it gains."""
        objective, step = self._objective, -self._objective.start[1] / self._objective.steepness
        size = self._term.loss.value(replace(self._term, target=None).residual(step))
        if not size:
            return 1e6 if step.any() else 1.0
        # Heavy rows alone would be fitted over many decades, which would pass for the curve's end.
        return 4 * objective.loss.value(objective.d) / size / hiding_factor(self._solver, objective)

    def _fit(self, weight: float) -> float:
        if weight in self._points:
            return self._points[weight][0]
        objective, before = self._objective.changed(self._rule.term, weight=weight), self.last
        rough = self._rule.name == DISCREPANCY
        now = self._solve(objective, before, _FAR_RTOL if rough else self._goal.rtol)
        if rough and 0.7 < objective.fit(now.residual) < 1.5:
            now = self._solve(objective, now, self._goal.rtol)
        size, fit = self._term.loss.value(self._term.residual(now.z)), objective.fit(now.residual)
        if isinstance(self._term.loss, Gaussian):
            # At the minimum its gradient is the misfit's, with the other sign.
            size = abs(float(np.vdot(now.residual, now.residual + objective.d).real)) / weight
        change = norm(now.z - before.z) ** 2 if before else 0.0
        self._points[weight], self.last = [fit, size, self._freedom(objective, now), change], now
        points = np.array([[weight, *rest] for weight, rest in self._points.items()])
        self._saved.offer_iterate("search", now, weight, points=points)
        self._shown.advance(note=f"chi2 {fit:.3g}")
        return fit

    def _solve(self, objective: Objective, start: Iterate | None, rtol: float) -> Iterate:
        found = self._solver.minimise(objective, replace(self._goal, rtol=rtol), start)
        return replace(found, history=[])

    def _freedom(self, objective: Objective, now: Iterate) -> float:
        """How much of a change in the data the prediction follows, for one random change."""
        size = _SHAKE * objective.fit(now.residual) ** 0.5
        if self._rule.name not in rules.NEED_TRACE or not size:
            return 0.0
        rng = np.random.default_rng(self._solver.settings.seed)
        shake = size * rng.choice([-1.0, 1.0], objective.d.shape)
        shaken = self._solve(replace(objective, d=objective.d + shake), now, self._goal.rtol / 3)
        followed = np.vdot(shake, shaken.residual + shake - now.residual).real
        return min(float(followed) / size**2, objective.rows)

    def _measures(self) -> tuple[Array, Measures]:
        values, rows = np.array(sorted(self._points)), self._objective.rows
        fits, sizes, freedom, change = np.array([self._points[weight] for weight in values]).T
        # The corner lies farthest below the line between the ends, with the misfit on a log scale.
        norms = sizes ** (1 / (self._power or 1))
        across, up = ((v - v.min()) / (np.ptp(v) or 1.0) for v in (norms, np.log(fits + 1e-300)))
        return values, Measures(fits * rows, norms**2, freedom, change, 1 - across - up, rows)

    def _is_held_down(self, weights: list[float]) -> bool:
        """Whether the term's value still rises nearly as fast as its weight falls.

        The weight then holds the model down whatever the data say, so a level χ² is not the end.
        """
        before, last = (w * self._points[w][1] for w in (weights[-2], weights[-1]))
        fall = weights[-2] / weights[-1]
        return bool(fall > 1 and last > before * fall**0.8 > 0)

    def _far_enough(self, chi2: list[float]) -> bool:
        """Whether a decade has hardly changed the fit, or a clear optimum is that far behind."""
        if self._rule.name in rules.NEED_TRACE:
            scores = rules.CRITERIA[self._rule.name](self._measures()[1])
            if scores.argmin() >= 2 and scores.min() < scores[-1] - 0.1 * abs(scores[-1]):
                return True
        first, before, last = np.sqrt([chi2[0], chi2[max(len(chi2) - 3, 0)], chi2[-1]])
        # At its upper end the curve is level too, so it must have left that.
        moving = len(chi2) > 8 or (len(chi2) > 2 and abs(last - first) > 0.05 * first)
        slack = max(0.1 * last, 0.01 * first) if self._rule.name == "lcurve" else 0.01 * last
        return bool(moving and abs(before - last) <= slack)
