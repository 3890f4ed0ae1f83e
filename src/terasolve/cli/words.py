"""The options of `solve` as flags: for each kind, how words become what a job's key would hold."""

import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Annotated, Any

import typer

from terasolve.cli.options import number_or_name
from terasolve.drivers.arguments import NAMED
from terasolve.drivers.options import Options
from terasolve.errors import TerasolveError
from terasolve.job import tables
from terasolve.job.kinds import KIND_OF
from terasolve.job.loading import checked


def _value(text: str) -> Any:
    parts = [
        int(word)
        if word.removeprefix("-").isdecimal()
        else {"true": True, "false": False}.get(word, number_or_name(word))
        for word in text.split(",")
    ]
    if not parts[1:]:
        return parts[0]
    return text if any(isinstance(part, str) for part in parts) else parts


def _table(flag: str, table: type[tables.Roughness], text: str) -> tables.Roughness:
    """KEY=VALUE,KEY=VALUE. The first key may be left out if it is the operator."""
    first, *others = re.split(r",\s*(?=\w+=)", text)
    if first.partition("=")[0] not in table.model_fields:
        first = f"operator={first}"
    pairs = [part.partition("=")[::2] for part in (first, *others)]
    content = {key: value if key == "operator" else _value(value) for key, value in pairs}
    name, _, rest = str(content.get("operator")).partition(",")
    if len(content) < len(pairs) or (rest and name in NAMED):
        raise TerasolveError(f"{flag} takes KEY=VALUE and commas, each key once, not {text!r}.")
    return checked(table, content, f"{flag} {text} cannot be used")


@dataclass(frozen=True)
class _Flag:
    type: Any = str
    parse: Callable[[Any], Any] = lambda words: words
    #: How to write it, for the help.
    form: str = ""
    name: str | None = None


_NUMBER_OR_FILE = _Flag(str, number_or_name, "A number or a file.")
_SEVERAL = _Flag(list[str], form="Repeat the flag for each file.")
_KEYWORDS = f"A name takes the keys {', '.join(tables.KEYWORDS)}"
_FLAGS = {
    "number": _Flag(float),
    "share": _Flag(float),
    "count": _Flag(int),
    "index": _Flag(int),
    "weight": _Flag(str, number_or_name),
    "count or rule": _Flag(str, _value),
    "rows": _NUMBER_OR_FILE,
    "cells": _NUMBER_OR_FILE,
    "models": _SEVERAL,
    "matrices": _SEVERAL,
    "several factors": _SEVERAL,
    "bounds": _Flag(
        str, lambda text: [number_or_name(side or None) for side in text.split(",")], "LOWER,UPPER."
    ),
    "roughness": _Flag(
        str,
        lambda text: _table("--roughness", tables.Roughness, text),
        f"{_KEYWORDS}, as in gradient,lengths=1,4,4,weights=model.",
    ),
    "penalties": _Flag(
        list[str],
        lambda texts: [_table("--penalty", tables.Penalty, text) for text in texts],
        "Repeat the flag for each, as in operator=gradient,weight=9,norm=1,target=FILE. The "
        "operator is identity, or as in --roughness.",
        "--penalty",
    ),
}


def _flag(name: str) -> _Flag:
    """Any other kind is one word: a name or a path."""
    return _FLAGS.get(KIND_OF[name], _Flag())


def parsed(words: Mapping[str, Any]) -> dict[str, Any]:
    """Of the flags that were given."""
    given = {name: word for name, word in words.items() if word not in (None, [])}
    return {name: _flag(name).parse(word) for name, word in given.items()}


def takes_options(*names: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command flags for these options of `solve`, or all, in place of its ``**words``."""

    def with_flags(command: Callable[..., None]) -> Callable[..., None]:
        *own, _ = inspect.signature(command).parameters.values()
        flags = []
        for option in fields(Options):
            if option.name in names or not (
                names or KIND_OF[option.name] in ("setting", "function")
            ):
                flag = _flag(option.name)
                default = "" if option.default is None else f"[default: {option.default}]"
                described = typer.Option(
                    flag.name or f"--{option.name.replace('_', '-')}",
                    help=f"{option.metadata['help']} {flag.form}{default}".strip(),
                )
                annotation = Annotated[flag.type | None, described]  # type: ignore[name-defined]
                flags.append(own[-1].replace(name=option.name, default=None, annotation=annotation))
        required = sum(parameter.default is parameter.empty for parameter in own)
        signature = inspect.Signature([*own[:required], *flags, *own[required:]])
        command.__signature__ = signature  # type: ignore[attr-defined]
        return command

    return with_flags
