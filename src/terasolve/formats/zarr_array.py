"""Zarr arrays of format 2 or 3 that someone else wrote."""

import zarr

from terasolve.errors import TerasolveError
from terasolve.operators.block import Source
from terasolve.operators.zarr_source import ZarrSource
from terasolve.store.location import Location

MARKERS = ("zarr.json", ".zarray", ".zgroup")


def open_zarr(location: Location) -> Source:
    try:
        node = zarr.open(
            location.url, mode="r", storage_options=location.filesystem_options or None
        )
    except Exception as error:  # Each codec and storage back end has exceptions of its own.
        raise TerasolveError(f"Cannot open {location} as Zarr: {error}") from error
    if isinstance(node, zarr.Group):
        arrays = ", ".join(f"{location}/{name}" for name in sorted(node.array_keys())[:10])
        raise TerasolveError(
            f"{location} is a Zarr group, not an array. Open one of its arrays: {arrays or 'none'}."
        )
    return ZarrSource(node, location)
