"""The state of a long solve, so that a killed one goes on where it was."""

import dataclasses
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from terasolve.arrays import Array
from terasolve.solvers.conjugate import Iterate
from terasolve.solvers.rules import Choice, Curve
from terasolve.store.checkpoint import Pace, load_state, save_state
from terasolve.store.location import Location

_FILE = re.compile(r"solve-[0-9a-f]{24}\.npz")
State = tuple[Mapping[str, Any], Mapping[str, Array]]


class SavedSolve:
    """The latest state of a stage: sweep, iterate or refine. Without a folder there is none."""

    def __init__(self, folder: Location | None = None, key: str = "") -> None:
        self._file, self._pace = folder and folder / f"solve-{key}.npz", Pace()
        self._facts, self.arrays = (self._file and load_state(self._file)) or ({}, {})
        self.stage: str | None = self._facts.get("stage")

    def offer(self, stage: str, nbytes: int, state: Callable[[], State]) -> None:
        """Save the state if enough work has gone into it since the last time."""

        def save() -> None:
            assert self._file is not None
            facts, arrays = state()
            save_state(self._file, {**facts, "stage": stage}, arrays)

        if self._file is not None:
            self._pace.maybe(nbytes, save)

    def offer_iterate(
        self, stage: str, now: Iterate, damping: float, choice: Choice | None
    ) -> None:
        def state() -> State:
            parts: dict[str, Any] = {} if choice is None else dataclasses.asdict(choice.curve)
            curve = {f"curve_{k}": v for k, v in parts.items() if isinstance(v, np.ndarray)}
            plain = {k: v for k, v in parts.items() if not isinstance(v, np.ndarray)}
            facts = {
                "damping": damping,
                "history": now.history,
                "curve": plain,
                "doubt": choice and choice.doubt,
            }
            return facts, {"z": now.z, "residual": now.residual, **curve}

        self.offer(stage, now.z.nbytes + now.residual.nbytes, state)

    def iterate(self) -> tuple[Iterate, float, Choice | None]:
        """What `offer_iterate` saved."""
        facts, arrays, choice = self._facts, self.arrays, None
        if facts["curve"]:
            parts: dict[str, Any] = {
                k.removeprefix("curve_"): v for k, v in arrays.items() if k.startswith("curve_")
            }
            choice = Choice(Curve(**facts["curve"], **parts), facts["doubt"])
        history = [(chi2, error) for chi2, error in facts["history"]]
        return Iterate(arrays["z"], arrays["residual"], history=history), facts["damping"], choice


def clear(folder: Location) -> None:
    """Delete our own files, and nothing else, from a checkpoint folder."""
    for name in folder.children():
        if _FILE.fullmatch(name):
            (folder / name).remove()
