"""Digital elevation models."""

from typing import Any

from terasolve.store.location import PathLike, StorageOptions


def read_dem(path: PathLike, storage_options: StorageOptions = None) -> Any:
    raise NotImplementedError
