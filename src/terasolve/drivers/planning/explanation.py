"""A plan's choices in words, as `Plan.choices` holds them. Nothing reads these but the user."""

from collections.abc import Iterator, Sequence

from terasolve.cluster.memory import format_bytes
from terasolve.drivers.options import Options
from terasolve.drivers.outline import Outline
from terasolve.drivers.planning.costs import streamed_share
from terasolve.drivers.planning.storage import Storage
from terasolve.operators.operator import Operator


def of_storage(storages: Sequence[Storage], model_error: float) -> dict[str, str]:
    """What is compressed and how finely, and what is copied."""
    labels = [f"part {n + 1} of {len(storages)}: " for n in range(len(storages))]
    labelled = list(zip(labels if storages[1:] else [""], storages, strict=True))
    choices = {"compress": "; ".join(label + _compression(own) for label, own in labelled)}
    if compressed := [own for own in storages if own.tol]:
        reused = any(own.reused_rows for own in compressed)
        choices["tol"] = (
            f"{compressed[0].tol:g}, {'as stored' if reused else 'the cheapest way to rtol'}: it "
            f"should leave a model error of {model_error:.1g}"
        )
    if copies := [label + words for label, own in labelled if (words := _copy(own))]:
        choices["copy"] = "; ".join(copies)
    return choices


def _compression(storage: Storage) -> str:
    if not (storage.tol and storage.candidate):
        return f"no, since {storage.reason}"
    which = "only rows that are not yet in" if storage.reused_rows else "into"
    return f"{which} {storage.candidate.targets.compressed}, since {storage.reason}"


def _copy(storage: Storage) -> str | None:
    if storage.reason_to_copy and storage.candidate:
        return f"exactly, into {storage.candidate.targets.copy}, since {storage.reason_to_copy}"
    return storage.reason_not_to_copy and f"no, since {storage.reason_not_to_copy}"


def of_memory(
    nbytes: float, room: float, A: Operator, storages: Sequence[Storage]
) -> dict[str, str]:
    """Whether the matrix that the solve iterates on, of this loaded size, stays in memory.

    Nothing is said of one that stays loaded as it is, since the choice not to compress says so.
    """
    compressed = any(own.tol for own in storages)
    name, size = "M" if compressed else "the matrix", format_bytes(nbytes)
    if nbytes <= room or (A._origin.in_memory and not compressed):
        return {"memory": f"M stays loaded, in about {size}"} if compressed else {}
    return {
        "memory": f"{name} will be streamed: of its {size}, {streamed_share(nbytes, room):.0%} is "
        f"read again in every pass, since {format_bytes(room)} can stay loaded. More memory or "
        "more workers would save that"
    }


def of_refinement(
    given: Options, steps: int, refine: bool, *, compressed: bool, exact: bool
) -> str:
    """Whether the model is refined, of which so many ``steps`` are expected."""
    if given.refine is not None:
        return "against the matrix given"
    if not refine:
        return f"no, since {'the solve is exact' if exact else 'this solve cannot be refined'}"
    if not compressed:
        return "if the factors leave more than rtol"
    if not steps:
        return "only if a check asks, since that error is under rtol"
    return f"about {steps} pass{'es' * (steps > 1)}, since that error is over rtol"


def of_defaults(given: Options, form: Outline) -> dict[str, str]:
    """The terms of the objective that the user did not ask for, if there are any."""
    added = list(_added_terms(given, form))
    return {"defaults": "; ".join(added)} if added else {}


def _added_terms(given: Options, form: Outline) -> Iterator[str]:
    asked = {
        "damping": given.damping is not None,
        "smoothing": bool(given.smoothing),
        "truncation": given.truncation is not None,
    }
    # The term that a radius holds was asked for by that radius.
    if given.radius is not None:
        asked["smoothing" if given.smoothing_norm == 1 else "damping"] = True
    for term in form.terms:
        if asked.get(term.name, True):
            continue
        if form.rule is not None and form.rule.term == term.name:
            words = f"a {term.name} is added, which the rule {form.rule.name!r} chooses"
        else:
            words = f"a {term.name} of {term.weight:g} is added"
        others = [other.name for other in form.terms if other is not term and not other.loss.hard]
        if others and term.name == "damping" and given.norm == 2:
            words += f", beside the {' and '.join(others)}. Give damping=0 to leave it out"
        yield words
