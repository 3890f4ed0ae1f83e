"""Threads inside one process: side by side, reading ahead, and never oversubscribed by BLAS."""

import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, TypeVar

import threadpoolctl

Item = TypeVar("Item")
Result = TypeVar("Result")


class _BlasLimit:
    """BLAS's thread count is global to the process, so overlapping users share one limit."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.limiter: Any = None

    @functools.cached_property
    def controller(self) -> Any:
        return threadpoolctl.ThreadpoolController()


_blas = _BlasLimit()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS to one thread, while our own threads use the cores."""
    with _blas.lock:
        if _blas.users == 0:
            _blas.limiter = _blas.controller.limit(limits=1, user_api="blas")
        _blas.users += 1
    try:
        yield
    finally:
        with _blas.lock:
            _blas.users -= 1
            if _blas.users == 0:
                _blas.limiter.restore_original_limits()


_thread = threading.local()


def abandonable(
    abandoned: Callable[[], bool], function: Callable[[Item], Result], item: Item
) -> Result:
    """``function(item)``, in which `watched` loops end once ``abandoned()`` turns true."""
    _thread.abandoned = abandoned
    try:
        return function(item)
    finally:
        del _thread.abandoned


def watched(items: Iterator[Item]) -> Iterator[Item]:
    """The items, for as long as somebody still waits for this thread's work."""
    for item in items:
        if getattr(_thread, "abandoned", bool)():
            raise InterruptedError("The work was cancelled.")
        yield item


def side_by_side(
    function: Callable[[Item], Result], items: Sequence[Item], threads: int
) -> list[Result]:
    """``function`` of every item, in order. An error or an interrupt drops those not started."""
    if threads == 1 or len(items) <= 1:
        return [function(item) for item in items]
    with serial_blas(), ThreadPoolExecutor(threads, "terasolve") as pool:
        stop = threading.Event()
        futures = [pool.submit(abandonable, stop.is_set, function, item) for item in items]
        try:
            done, _ = wait(futures, return_when=FIRST_EXCEPTION)
        finally:
            stop.set()
            for future in futures:
                future.cancel()
        for future in futures:
            if future in done:
                future.result()
        return [future.result() for future in futures]


def in_lanes(
    function: Callable[[Sequence[Item], Callable[[], bool]], Result],
    items: Sequence[Item],
    threads: int,
) -> list[Result]:
    """Deal the items out to one call of ``function(items, abandoned)`` on each thread.

    The deal is fixed, so that sums come out the same each time. ``abandoned()`` turns true when
    another lane has failed or the caller was interrupted.
    """
    lanes = [items[first::threads] for first in range(min(threads, len(items)))]
    stop = threading.Event()
    if len(lanes) == 1:
        return [function(items, stop.is_set)]
    with serial_blas(), ThreadPoolExecutor(len(lanes), "terasolve") as pool:
        futures = [pool.submit(function, lane, stop.is_set) for lane in lanes]
        try:
            wait(futures, return_when=FIRST_EXCEPTION)
        finally:
            stop.set()
        return [future.result() for future in futures]


def read_ahead(load: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """``load`` of every item, each fetched while the one before is in use."""
    if len(items) <= 1:
        yield from map(load, items)
        return
    with ThreadPoolExecutor(1, "terasolve-read") as reader:
        pending = reader.submit(load, items[0])
        for item in items[1:]:
            current = pending.result()
            pending = reader.submit(load, item)
            yield current
        yield pending.result()
