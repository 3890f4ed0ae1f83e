"""Every process of a cluster must run the same terasolve."""

import functools
import weakref
from collections.abc import Callable
from importlib.metadata import version

from distributed import Client

from terasolve.errors import TerasolveError

_checked: weakref.WeakKeyDictionary[Client, set[str]] = weakref.WeakKeyDictionary()


async def check_scheduler(client: Client) -> None:
    """It is asked once for each client."""
    if client not in _checked:
        if complaint := _complaint("The scheduler", await client.run_on_scheduler(_question())):
            raise TerasolveError(complaint)
        _checked.setdefault(client, set())


async def worker_complaint(client: Client, address: str) -> str | None:
    """What is wrong with a worker's installation. One that has passed is not asked again."""
    if address in _checked[client]:
        return None
    try:
        theirs = (await client.run(_question(), workers=[address]))[address]
    except Exception:  # It died meanwhile, which the scheduler will tell.
        return None
    if not (complaint := _complaint(f"The worker {address}", theirs)):
        _checked[client].add(address)
    return complaint


def _question() -> Callable[[], str]:
    # A nested function travels by value, so it also runs where terasolve is missing.
    def installed() -> str:
        try:
            package = __import__("terasolve")
            getattr(package, "solve", None)  # This imports what the work will need.
            return f"terasolve {package.__version__}"
        except ImportError as error:
            return f"no working terasolve ({error})"

    return installed


@functools.cache
def _ours() -> str:
    return f"terasolve {version('terasolve')}"


def _complaint(who: str, theirs: str) -> str | None:
    if theirs == _ours():
        return None
    return (
        f"{who} has {theirs}, but this is {_ours()}. Install the same version on the "
        "scheduler and on every worker, or run them from the same image."
    )
