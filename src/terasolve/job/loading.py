"""Reading a job file, and saying all that is wrong with it at once."""

import difflib
import os
import posixpath
import re
import tomllib
import typing
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from terasolve.errors import TerasolveError
from terasolve.formats.text import decoded
from terasolve.job.spec import Job
from terasolve.store.location import Location, PathLike, StorageOptions

Valid = TypeVar("Valid", bound=BaseModel)

_STRING_OR_COMMENT = r""""{3}[\s\S]*?"{3}|'{3}[\s\S]*?'{3}|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#.*"""
#: Code fences, and spaces that only look ordinary, come with text that is copied from a page.
_COPIED = re.compile(rf"({_STRING_OR_COMMENT})|^```.*|[\xa0\u2000-\u200b\u202f]", re.MULTILINE)
_BACKSLASH = "Between double quotes a backslash starts an escape: write paths with /"
#: What a line that is not TOML looks like, and the mend. The line itself may hold credentials.
_SLIPS = {
    r"[\u201c-\u201e\u2018\u2019]": "Use straight quotes",
    r'"[^"]*\\': _BACKSLASH,
    r"=\s*[+-]?(\d+[, ]\d|\.\d)": "Write numbers with a decimal point, as in 0.5 or 1200",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in small letters",
    r"=\s*(?!true|false)[A-Za-z/~.]": "Put text in quotes",
}


@dataclass(frozen=True)
class JobFile:
    """A checked job, and the folder that its relative paths start from."""

    job: Job
    folder: str
    storage_options: StorageOptions

    def path(self, given: str) -> str:
        if "://" in given or given.startswith("~") or os.path.isabs(given):
            return given
        scheme, colon, base = self.folder.rpartition("://")
        return scheme + colon + posixpath.normpath(f"{base}/{given}")


def load_job(job: PathLike | Mapping[str, Any], storage_options: StorageOptions = None) -> JobFile:
    if isinstance(job, Mapping):
        name, folder, content = "The job", os.getcwd(), dict(job)
    else:
        file = Location.of(job, storage_options)
        name, folder, stored = str(file), os.path.dirname(file.url), file.read()
        if stored is None:
            raise file.missing(f"There is no job file {file}.")
        content = _parsed(decoded(stored, name), name)
    valid = checked(Job, content, f"{name} cannot be run")
    return JobFile(valid, folder, valid.storage_options or storage_options)


def checked(table: type[Valid], content: dict[str, Any], heading: str) -> Valid:
    try:
        return table.model_validate(content)
    except ValidationError as error:
        # pydantic's own text quotes the input, which may hold credentials.
        problems = "".join(f"\n  {problem}" for problem in _problems(table, error))
        raise TerasolveError(f"{heading}:{problems}") from None


def _parsed(text: str, name: str) -> dict[str, Any]:
    text = _COPIED.sub(lambda found: found[1] or " ", text)
    lines = text.split("\n")
    try:
        content = tomllib.loads(text)
    except RecursionError:
        raise TerasolveError(f"{name} nests its lists or tables too deeply to be a job.") from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = lines[int(place[1]) - 1 if place else -1]
        mend = next((f" {mend}." for slip, mend in _SLIPS.items() if re.search(slip, line)), "")
        raise TerasolveError(f"{name} is not valid TOML: {error}.{mend}") from None
    # "data\new.txt" is valid, but holds a line end. Titles and keys to storage may want one.
    for found in re.finditer(_STRING_OR_COMMENT, text):
        if (
            re.fullmatch(r'"(?:[^\\]|\\\\)*\\[bfnrt].*\.[a-z]{2}\w*(:.*)?"', found[0])
            and "@" not in found[0]
        ):
            number = text.count("\n", 0, found.start()) + 1
            raise TerasolveError(f"{name}, line {number}: this path is broken. {_BACKSLASH}.")
    return content


def _problems(top: type[BaseModel], error: ValidationError) -> Iterator[str]:
    found: dict[str, list[str]] = {}
    for problem in error.errors():
        table, keys = _follow(top, problem["loc"])
        message = problem["msg"].removeprefix("Value error, ").removeprefix("Input should be ")
        if problem["type"] == "extra_forbidden":
            message = f"unknown key. {_nearest(keys[-1], table)}"
        elif problem["type"] == "missing":
            message = "this is required" + (
                ". Add format_version = 1" if keys == ["format_version"] else ""
            )
        elif problem["type"] == "model_type":
            message = "should be a table"
        elif problem["msg"].startswith("Input should be "):
            message = f"should be {message}"
            if problem["type"] in ("int_type", "float_type") and isinstance(problem["input"], str):
                message += " without quotes"
        found.setdefault(".".join(keys), []).append(message)
    for key, messages in found.items():
        yield (f"{key}: " if key else "") + ", or ".join(dict.fromkeys(messages))


def _follow(
    table: type[BaseModel], place: tuple[int | str, ...]
) -> tuple[type[BaseModel], list[str]]:
    """The table that holds a key, and the key's path without pydantic's names for union members."""
    keys: list[str] = []
    for key in place:
        if isinstance(key, int):
            keys[-1] += f"[{key}]"
            continue
        keys.append(key)
        inner = _tables(table).get(key)
        if inner is None:
            break
        table = inner
    return table, keys


def _tables(table: type[BaseModel]) -> dict[str, type[BaseModel]]:
    def within(kind: Any) -> list[Any]:
        return [kind, *(inner for part in typing.get_args(kind) for inner in within(part))]

    return {
        name: kind
        for name, field in table.model_fields.items()
        for kind in within(field.annotation)
        if type(kind) is type(BaseModel)
    }


def _nearest(key: str, table: type[BaseModel]) -> str:
    own = [field.alias or name for name, field in table.model_fields.items()]
    elsewhere = [name for name, other in _tables(Job).items() if key in other.model_fields]
    near = difflib.get_close_matches(key, own, n=1)
    if elsewhere and not near:
        return f"It belongs in [{elsewhere[0]}]"
    return f"Did you mean {(near or difflib.get_close_matches(key, own, n=1, cutoff=0))[0]!r}?"
