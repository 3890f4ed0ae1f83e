"""The state of a long solve, so that a killed one goes on where it was."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from terasolve.arrays import Array
from terasolve.drivers.options import Options
from terasolve.drivers.rules import Choice, Curve
from terasolve.drivers.statement import Problem
from terasolve.errors import InfrastructureError, TerasolveError, warn
from terasolve.fingerprint import fingerprint, joint_fingerprint
from terasolve.objective.features import DAMPING, SMOOTHING
from terasolve.operators.writing import output_location
from terasolve.solvers.choice import METHODS
from terasolve.solvers.solver import Iterate
from terasolve.store.checkpoint import Pace, load_state, save_state
from terasolve.store.location import Location

_FILE = re.compile(r"solve-[0-9a-f]{24}\.npz")
_UNKNOWN = (
    "checkpoint needs matrices whose changes can be noticed: files, arrays, stores, or from_rows "
    "with a version."
)
State = tuple[Mapping[str, Any], Mapping[str, Array]]


class Checkpoint:
    """The latest state of one solve: of its sweep, search, iteration, focusing or refinement."""

    def __init__(self, file: Location | None = None) -> None:
        self._file, self._pace = file, Pace()
        self.facts, self.arrays = (file and load_state(file)) or ({}, {})
        self.stage: str | None = self.facts.get("stage")
        #: Whether there is a file to go on from.
        self.written = self.stage is not None
        self._unsaved: tuple[str, Callable[[], State]] | None = None

    def offer(self, stage: str, nbytes: int, state: Callable[[], State]) -> None:
        """Save the state if enough work has gone into it since the last time.

        ``state`` may also be called later, if a pass fails before the next offer.
        """
        if self._file is not None:
            self._unsaved = stage, state
            self._pace.maybe(nbytes, self.save)

    def save(self) -> None:
        """Write the latest state, unless that has been done."""
        if self._file is not None and self._unsaved is not None:
            (stage, state), self._unsaved = self._unsaved, None
            facts, arrays = state()
            save_state(self._file, {**facts, "stage": stage}, arrays)
            self.written = True

    def offer_iterate(
        self, stage: str, now: Iterate, weight: float, choice: Choice | None = None, **more: Array
    ) -> None:
        """``weight`` is the one that a rule chose, and else the damping."""
        if self._file is None:
            return
        arrays = {f"multiplier_{name}": y for name, y in now.multipliers.items()} | more
        # Solvers change their iterate in place, and may fail halfway through a step.
        arrays = {name: np.array(v) for name, v in dict(arrays, z=now.z).items()}
        arrays["residual"], history = -now.residual, list(now.history)

        def state() -> State:
            parts: dict[str, Any] = {} if choice is None else asdict(choice.curve)
            curve = {f"curve_{k}": v for k, v in parts.items() if isinstance(v, np.ndarray)}
            plain = {k: v for k, v in parts.items() if not isinstance(v, np.ndarray)}
            facts = {"damping": weight, "history": history, "doubt": choice and choice.doubt}
            return facts | {"curve": plain}, arrays | curve

        self.offer(stage, sum(v.nbytes for v in arrays.values()), state)

    def iterate(self) -> Iterate:
        now = Iterate(self.arrays["z"], -self.arrays["residual"])
        now.history = [(chi2, error) for chi2, error in self.facts["history"]]
        return replace(now, multipliers=self._named("multiplier_"))

    def choice(self) -> Choice | None:
        parts = self.facts["curve"] | self._named("curve_") | {"chosen": self.facts["damping"]}
        return Choice(Curve(**parts), self.facts["doubt"]) if self.facts["curve"] else None

    def _named(self, prefix: str) -> dict[str, Any]:
        return {k.removeprefix(prefix): v for k, v in self.arrays.items() if k.startswith(prefix)}


class Checkpoints:
    """The folder of one call. Each column and each round of outliers has a file of its own."""

    def __init__(self, problem: Problem, given: Options) -> None:
        self._folder, method = None, problem.outline.method
        self._begun: list[Checkpoint] = []
        if given.checkpoint is None or "checkpoint" not in METHODS[method].accepts:
            return
        matrix, full = problem.matrix.operator, [problem.full.operator] if problem.full else []
        used = matrix, *full, *problem.operators, *problem.settings.factors
        self._matrices = joint_fingerprint(*(part._fingerprint() for part in used))
        self._way = repr([method, given.misfit, given.wavelet, given.rank, given.coupling])
        if self._matrices is not None:
            self._folder = output_location(given.checkpoint, given.storage_options, matrix)
        elif method == "iterative":
            raise TerasolveError(_UNKNOWN)
        else:
            warn(f"{_UNKNOWN} Nothing is saved.")

    def of(self, problem: Problem) -> Checkpoint:
        """Named for everything that the minimum depends on."""
        if self._folder is None:
            return Checkpoint()
        objective, K, rule = problem.objective, problem.matrix, problem.rule
        weights: dict[str, Any] = {name: objective.weight(name) for name in (SMOOTHING, DAMPING)}
        weights |= {rule.term: rule.name} if rule else {}
        key = [problem.b, K.precision, K.weights, problem.prior, *weights.values()]
        key += [problem.goal.rtol, problem.settings.seed]
        # The default method keeps the name that its files have in format 1.
        if problem.outline.method != "iterative" or {t.name for t in objective.terms} - {*weights}:
            key += [self._way, *(problem.bounds or ())]
        for term in objective.terms:
            if not term.squared or term.name not in (SMOOTHING, DAMPING):
                sizes = [getattr(term.loss, name, None) for name in ("p", "radius")]
                key += [repr((term.name, term.weight, *sizes)), term.target]
        name = f"solve-{fingerprint(self._matrices, *key)}.npz"
        self._begun.append(Checkpoint(self._folder / name))
        return self._begun[-1]

    @contextmanager
    def saved_on_failure(self) -> Iterator[None]:
        """If the cluster or the storage fails, keep the latest states and say so."""
        try:
            yield
        except InfrastructureError as error:
            try:
                for checkpoint in self._begun:
                    checkpoint.save()
            except TerasolveError:
                raise error from error.__cause__
            if any(checkpoint.written for checkpoint in self._begun):
                error.args = (f"{error} A rerun goes on from the checkpoint in {self._folder}.",)
            raise

    def clear(self) -> None:
        """Delete our own files, and nothing else."""
        for name in self._folder.children() if self._folder else ():
            if self._folder and _FILE.fullmatch(name):
                (self._folder / name).remove()
