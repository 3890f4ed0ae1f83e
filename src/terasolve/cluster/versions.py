"""Every process of a cluster must run the same terasolve."""

import weakref
from collections.abc import Sequence
from importlib.metadata import version

from distributed import Client

from terasolve.errors import TerasolveError

_checked: weakref.WeakKeyDictionary[Client, set[str]] = weakref.WeakKeyDictionary()


def check_versions(client: Client, workers: Sequence[str]) -> None:
    """Ask the scheduler and each new worker, once."""

    # A nested function travels by value, so it also runs where terasolve is missing.
    def installed() -> str:
        try:
            package = __import__("terasolve")
            getattr(package, "solve", None)  # This imports what the work will need.
            return f"terasolve {package.__version__}"
        except ImportError as error:
            return f"no working terasolve ({error})"

    seen, ours = _checked.setdefault(client, set()), f"terasolve {version('terasolve')}"
    found = {} if seen else {"The scheduler": client.run_on_scheduler(installed)}
    if new := [address for address in workers if address not in seen]:
        answers = client.run(installed, workers=new, on_error="ignore")
        found |= {f"The worker {address}": answer for address, answer in answers.items()}
    for who, theirs in found.items():
        if theirs != ours:
            raise TerasolveError(
                f"{who} has {theirs}, but this is {ours}. Install the same version on the "
                "scheduler and on every worker, or run them from the same image."
            )
    seen.update(workers)
