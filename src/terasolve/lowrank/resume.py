"""The state of a sketch between two passes, kept in its store until the factors are whole."""

import uuid

import numpy as np

from terasolve.errors import DamagedStoreError
from terasolve.lowrank.panels import Panels, write_panels
from terasolve.lowrank.sketch import Sketch
from terasolve.lowrank.tall import Tall
from terasolve.operators.lowrank import panels_of
from terasolve.store.checkpoint import Pace, load_state, save_state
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

    def restore(self, sketch: Sketch) -> tuple[Tall | None, int]:
        """The next X and the rounds made so far; only once, and only if it is whole."""
        state, self._state = self._state, None
        if state is None:
            return None, 0
        facts, arrays = state
        stored = Panels(panels_of(self._folder, facts["X"], sketch.model.dtype), sketch.model.dtype)
        try:
            X = sketch.model.times(stored, np.eye(stored.shape[1]))
        except DamagedStoreError:
            return None, 0
        sketch.scale, sketch.answers = facts["scale"], arrays["answers"]
        return X, facts["rounds"]

    def offer(self, sketch: Sketch, X: Tall, rank: int, rounds: int) -> None:
        def save() -> None:
            assert sketch.answers is not None
            name = uuid.uuid4().hex[:12]
            record = write_panels(X, np.eye(X.shape[1]), sketch.model, self._folder, name)
            facts = {
                "key": self._key,
                "rank": rank,
                "rounds": rounds,
                "scale": sketch.scale,
                "X": record,
            }
            save_state(self._folder / "state.npz", facts, {"answers": sketch.answers})
            for older in set(self._folder.children()) - {name, "state.npz"}:
                (self._folder / older).remove()

        self._pace.maybe(X.shape[0] * X.shape[1] * X.dtype.itemsize, save)
