"""A remote `Location` as a store for zarr-python to read, so that its requests are made as ours."""

import asyncio
import contextvars
import functools
import os
from collections.abc import AsyncIterator, Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from terasolve.store.location import Location
from terasolve.store.remote import AT_ONCE

Result = TypeVar("Result")


@functools.cache
def _threads(process: int) -> ThreadPoolExecutor:
    """asyncio's own are as few as the cores. A forked process needs new ones."""
    return ThreadPoolExecutor(AT_ONCE, "terasolve-zarr")


async def _aside(call: Callable[..., Result], *arguments: Any) -> Result:
    run = functools.partial(contextvars.copy_context().run, call, *arguments)
    return await asyncio.get_running_loop().run_in_executor(_threads(os.getpid()), run)


class RemoteStore(Store):
    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, location: Location) -> None:
        super().__init__(read_only=True)
        self.location = location

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RemoteStore) and other.location == self.location

    def __str__(self) -> str:
        return str(self.location)

    def _at(self, key: str) -> Location:
        return self.location / key.strip("/") if key.strip("/") else self.location

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        span: tuple[int, ...] = ()
        if isinstance(byte_range, RangeByteRequest):
            span = byte_range.start, byte_range.end
        elif isinstance(byte_range, OffsetByteRequest):
            span = (byte_range.offset,)
        elif byte_range is not None:
            span = (-byte_range.suffix,)
        content = await _aside(self._at(key).read, *span)
        return None if content is None else prototype.buffer.from_bytes(content)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return await asyncio.gather(*(self.get(key, prototype, span) for key, span in key_ranges))

    async def exists(self, key: str) -> bool:
        return await _aside(self._at(key).is_file)

    async def getsize(self, key: str) -> int:
        return await _aside(self._at(key).size)

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for name in await _aside(self._at(prefix).stamps):
            yield f"{prefix.strip('/')}/{name}".strip("/")

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await _aside(self._at(prefix).children):
            yield name
