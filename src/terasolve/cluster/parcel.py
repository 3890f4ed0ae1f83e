"""Values on their way to a worker."""

import functools
import pickle
from typing import Any

import numpy as np
from distributed.protocol import pickle as dask_pickle

from terasolve.errors import TerasolveError


class Parcel:
    """A value pickled by us, and unpickled inside the task that opens it.

    Dask then neither searches it for task keys nor unpickles it on a worker's event loop, where a
    missing module would kill the worker. Arrays inside are not copied.
    """

    def __init__(self, value: Any) -> None:
        buffers: list[pickle.PickleBuffer] = []
        try:
            self._header = dask_pickle.dumps(value, buffer_callback=buffers.append, protocol=5)
        except (pickle.PicklingError, TypeError, AttributeError) as error:
            raise TerasolveError(
                f"The matrix cannot be sent to the workers: {error}. make_rows must be picklable, "
                "so open files and connections inside it."
            ) from error
        self._buffers = [np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers]

    @functools.cached_property
    def value(self) -> Any:
        return self.opened()

    def opened(self) -> Any:
        """A copy of the value."""
        try:
            return pickle.loads(self._header, buffers=self._buffers)
        except (ImportError, AttributeError) as error:
            raise TerasolveError(
                f"A worker cannot load the code that it was sent: {error}. Install that module on "
                "the workers, or send it with client.upload_file."
            ) from error

    def __getstate__(self) -> dict[str, Any]:
        return {"_header": self._header, "_buffers": self._buffers}

    def __sizeof__(self) -> int:
        return len(self._header) + sum(buffer.nbytes for buffer in self._buffers)
