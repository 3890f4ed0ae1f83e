"""Ways into the files that hold a tree of named arrays: HDF5, NetCDF and Zarr, zipped or not."""

import importlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import zarr

from terasolve.errors import TerasolveError
from terasolve.formats import netcdf, npz
from terasolve.operators.zarr_chunks import MARKERS, Guarded, open_node, store_at
from terasolve.store.location import Location

_HDF5 = b"\x89HDF\r\n\x1a\n"


def is_hdf5(head: bytes) -> bool:
    """The signature may follow a block of the writer's own, as in MATLAB's files."""
    return any(head[offset : offset + 8] == _HDF5 for offset in (0, 512, 1024, 2048))


@dataclass(frozen=True)
class Tree(ABC):
    """A picklable way into such a file."""

    location: Location
    #: Once they are known, the only files of a Zarr group that may be missing.
    absent: frozenset[str] | None = None

    @abstractmethod
    def _root(self) -> AbstractContextManager[Any]: ...

    @abstractmethod
    def names(self, root: Any) -> list[str]:
        """The path of every group and array."""

    def can_name_all(self) -> bool:
        return True

    @contextmanager
    def open(self) -> Iterator[Any]:
        try:
            with self._root() as root:
                yield root
        except TerasolveError:
            raise
        except Exception as error:  # Each library and codec has exceptions of its own.
            problem = self.location.failure("read", error)
            raise TerasolveError(f"{problem} The file may be truncated or damaged.") from None


class Hdf5(Tree):
    @contextmanager
    def _root(self) -> Iterator[Any]:
        try:
            h5py = importlib.import_module("h5py")
        except ImportError:
            raise TerasolveError(
                f"{self.location} is HDF5: install terasolve with [hdf5]."
            ) from None
        where = nullcontext(self.location.url) if self.location.is_local else self.location.open()
        with where as file, h5py.File(file, "r") as root:
            yield root

    def names(self, root: Any) -> list[str]:
        found: list[str] = []
        root.visit(found.append)
        return [name for name in found if not name.startswith("#")]


class NetCdf(Tree):
    def _root(self) -> AbstractContextManager[Any]:
        return nullcontext(netcdf.read_variables(self.location))

    def names(self, root: Any) -> list[str]:
        return list(root)


class ZarrGroup(Tree):
    def _root(self) -> AbstractContextManager[Any]:
        store = store_at(self.location)
        if self.absent is not None:
            store = Guarded(store, self.absent, str(self.location))
        return nullcontext(open_node(store))

    def can_name_all(self) -> bool:
        return self.location.is_local or self.location.listing() is not None

    def names(self, root: Any) -> list[str]:
        if (listed := self.location.listing()) is not None:
            return _nodes(list(listed))
        # Consolidated metadata may be stale, but is the only list that there need be.
        if (
            not self.location.is_web
            and not zarr.open_group(root.store, mode="r").metadata.consolidated_metadata
        ):
            raise TerasolveError(
                f"The credentials do not allow listing {self.location}. Name the array with key=."
            )
        members = zarr.open_group(root.store, mode="r").members(max_depth=None)
        return ["", *sorted(name for name, _ in members)]


class ZippedZarr(Tree):
    @contextmanager
    def _root(self) -> Iterator[Any]:
        if not self.location.is_local:
            raise TerasolveError(f"{self.location} is a zipped Zarr store. Download it first.")
        with zarr.storage.ZipStore(self.location.url, mode="r") as store:
            yield open_node(store, self._top())

    def _top(self) -> str:
        """The store may have been zipped with its folder."""
        return min(self._nodes(), key=len)

    def _nodes(self) -> list[str]:
        with npz.archive(self.location) as zipped:
            return _nodes(zipped.namelist())

    def names(self, root: Any) -> list[str]:
        top = self._top()
        return [name.removeprefix(top).strip("/") for name in self._nodes()]


def _nodes(files: list[str]) -> list[str]:
    parts = (file.rpartition("/") for file in files)
    return sorted({folder for folder, _, name in parts if name in MARKERS})
