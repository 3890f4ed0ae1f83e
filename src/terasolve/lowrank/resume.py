"""The state of a sketch between two passes, kept in its store until the factors are whole."""

import uuid

import numpy as np

from terasolve.arrays import Array
from terasolve.errors import DamagedStoreError
from terasolve.lowrank.panels import Panels, write_panels
from terasolve.lowrank.sketch import Sketch
from terasolve.lowrank.tall import Tall
from terasolve.operators.lowrank import panels_of
from terasolve.store.checkpoint import Pace, load_state, save_state
from terasolve.store.chunks import Json
from terasolve.store.location import Location
from terasolve.store.manifest import UNFINISHED


class SavedSketch:
    """``key`` names the matrix and the options, so that another run's state is never taken up."""

    def __init__(self, root: Location, key: str) -> None:
        self._folder, self._key, self._pace = root / UNFINISHED, key, Pace()
        state = load_state(self._folder / "state.npz")
        self._state = state if state is not None and state[0]["key"] == key else None

    @property
    def rank(self) -> int | None:
        """The rank that the interrupted run was working on."""
        return None if self._state is None else int(self._state[0]["rank"])

    def restore(self, sketch: Sketch, *, short: bool) -> tuple[Tall | Array | None, int]:
        """The next X and the rounds made so far; only once, and only if it is whole.

        A ``short`` sketch may get scale · A X in its place.
        """
        state, self._state = self._state, None
        if state is None or ("X" not in state[0] and not short):
            return None, 0
        facts, arrays = state
        X: Tall | Array | None = arrays.get("Y")
        if X is None:
            dtype = sketch.model.dtype
            stored = Panels(panels_of(self._folder, facts["X"], dtype), dtype)
            try:
                X = sketch.model.times(stored, np.eye(stored.shape[1]))
            except DamagedStoreError:
                return None, 0
        sketch.scale, sketch.answers = facts["scale"], arrays["answers"]
        return X, facts["rounds"]

    def offer(self, sketch: Sketch, rank: int, X: Tall | Array, rounds: int) -> None:
        def save() -> None:
            assert sketch.answers is not None
            name, arrays = uuid.uuid4().hex[:12], {"answers": sketch.answers}
            facts: Json = {"key": self._key, "rank": rank, "rounds": rounds, "scale": sketch.scale}
            if isinstance(X, Tall):
                whole = {name: np.eye(X.shape[1])}
                (facts["X"],) = write_panels(X, whole, sketch.model, self._folder)
            else:
                arrays["Y"] = X
            save_state(self._folder / "state.npz", facts, arrays)
            for older in set(self._folder.children()) - {name, "state.npz"}:
                (self._folder / older).remove()

        self._pace.maybe(X.shape[0] * X.shape[1] * X.dtype.itemsize, save)
