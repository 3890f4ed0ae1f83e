"""The few requests that are made of remote storage, through any of fsspec's file systems.

fsspec's own ``exists``, ``isdir``, ``walk`` and ``glob`` take a failure for an absence, so none of
them is used.
"""

import contextvars
import functools
import glob
import re
import uuid
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import fsspec
from fsspec.asyn import AsyncFileSystem
from fsspec.utils import glob_translate

from terasolve.store.retries import Patience, is_passing, retried, status_of

Item = TypeVar("Item")
Result = TypeVar("Result")

#: What follows this in a stamp is random, because what precedes it may miss a change.
UNCERTAIN = " ?"
#: A request is mostly waiting.
AT_ONCE = 32
#: What makes a name a pattern.
MAGIC = re.compile(r"[*?\[]")
_ABSENT = (FileNotFoundError, NotADirectoryError, IsADirectoryError)


@dataclass(frozen=True)
class About:
    """A remote file's size, if it is told, and what changes when the file is written."""

    size: int | None
    stamp: str

    @classmethod
    def of(cls, facts: Mapping[str, Any]) -> "About":
        names = ("ETag", "etag", "generation", "mtime", "LastModified", "created")
        # Storage that reports no mark of change gets a new one each time, so nothing is taken as
        # known. A web server's time counts whole seconds, and so is none.
        mark = next(filter(None, map(facts.get, names)), None)
        mark = mark or f"{facts.get('Last-Modified')}{UNCERTAIN}{uuid.uuid4()}"
        return cls(facts.get("size"), f"{facts.get('size')} {mark}")

    def is_like(self, other: "About") -> bool:
        return self.stamp.partition(UNCERTAIN)[0] == other.stamp.partition(UNCERTAIN)[0]


#: By whole path. A folder has None.
Entries: TypeAlias = dict[str, About | None]


def together(
    ask: Callable[[Item], Result], items: Sequence[Item], most: int = AT_ONCE
) -> list[Result]:
    """``ask`` of every item, side by side and in the caller's context. An error drops the rest."""
    if len(items) <= 1 or most <= 1:
        return [ask(item) for item in items]
    context, failures = contextvars.copy_context(), list[Exception]()

    def one(item: Item) -> Any:
        try:
            return None if failures else context.copy().run(ask, item)
        except Exception as error:
            failures.append(error)

    pool = ThreadPoolExecutor(most, "terasolve-request")
    try:
        results = list(pool.map(one, items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    if failures:
        raise failures[0]
    return results


class Remote:
    """Each method repeats a request that fails in passing, and then raises the back end's error."""

    def __init__(self, filesystem: Any, patience: Patience) -> None:
        self.fs, self.patience = filesystem, patience
        self.worth_repeating = is_passing

    @classmethod
    def at(cls, url: str, options: Mapping[str, Any], patience: Patience) -> tuple["Remote", str]:
        """The storage and the path in it."""
        if url.startswith(("http://", "https://")):
            import aiohttp

            # aiohttp's own limit is five minutes in all: long for silence, short for a transfer.
            limit = aiohttp.ClientTimeout(sock_connect=patience.timeout, sock_read=patience.timeout)
            client = {"timeout": limit, **(options.get("client_kwargs") or {})}
            options = {**options, "client_kwargs": client}
        filesystem, path = fsspec.core.url_to_fs(url, **options)
        return cls(filesystem, patience), path

    def ask(self, request: Callable[..., Result], *arguments: Any, **options: Any) -> Result:
        call = functools.partial(request, *arguments, **options)
        return retried(call, self.patience.retry_for, self.fs._fs_token, self.worth_repeating)

    def about(self, path: str, *, reading: bool = False) -> About | None:
        """None if it is no file. ``reading`` says that its first bytes are wanted next."""
        try:
            facts = self.ask(self.fs.info, path)
        except _ABSENT as error:
            if is_passing(error) or status_of(error) == 401:
                raise (error.__cause__ or error) from None
            return None
        index = facts.get("mimetype") == "text/html" and facts.get("url", "").endswith("/")
        return About.of(facts) if facts["type"] == "file" and not index else None

    def get(self, path: str, start: int, stop: int | None) -> tuple[bytes, About | None] | None:
        """A range of a file, and what was said of the file. A negative start is from its end."""
        try:
            if start < 0:
                about = self.about(path)
                if about is None or about.size is None:
                    whole = self.get(path, 0, None)
                    return whole and (whole[0][start:], None)
                start, stop = max(0, about.size + start), about.size
            first = start if start or stop is not None else None
            content = self.ask(self.fs.cat_file, path, start=first, end=stop)
        except _ABSENT:
            return None
        except Exception as error:
            # A bucket behind a web address forbids what it does not have.
            if status_of(error) == 403 and "http" in self.fs.protocol and not self.about(path):
                return None
            raise
        # A web server that knows no ranges sends the whole file.
        return content[start:stop] if stop is not None and len(
            content
        ) > stop - start else content, None

    def entries(self, prefix: str, *, deep: bool) -> Entries:
        """What starts with this text: in its folder, or with ``deep`` the files at any depth."""
        folder, kind = prefix.rpartition("/")[0], type(self.fs)
        walks = kind.find is fsspec.AbstractFileSystem.find and (
            getattr(kind, "_find", AsyncFileSystem._find) is AsyncFileSystem._find
        )
        try:
            if deep and not walks:
                listed = self.ask(self.fs.find, folder, detail=True).values()
            else:
                listed = self.ask(self.fs.ls, folder, detail=True)
        except _ABSENT:
            return {}
        found: Entries = {}
        for facts in listed:
            name = facts["name"].rstrip("/")
            if not name.startswith(prefix) or name == folder:
                continue
            if facts["type"] != "directory":
                found[name] = About.of(facts)
            elif not deep:
                found[name] = None
            elif walks:
                found |= self.entries(f"{name}/", deep=True)
        return found

    def survey(self, paths: Sequence[str]) -> None:
        """Learn of many paths at once, where that saves requests later."""

    def matches(self, path: str) -> list[str]:
        """What a glob matches. A folder on the way that exists is no pattern."""
        folder = path
        while glob.has_magic(folder) and not self.entries(f"{folder}/", deep=False):
            folder = folder.rpartition("/")[0]
        return self._matches(folder, path.removeprefix(folder).lstrip("/"))

    def _matches(self, folder: str, pattern: str) -> list[str]:
        first, _, rest = pattern.partition("/")
        if rest and not glob.has_magic(first):
            return self._matches(f"{folder}/{first}", rest)
        inside = f"{folder}/" if folder or self.fs.root_marker else ""
        deep = "**" in first
        found = self.entries(inside + MAGIC.split(first)[0], deep=deep)
        names = {name.removeprefix(inside) for name in found}
        if deep:
            names |= {name[: slash.start()] for name in names for slash in re.finditer("/", name)}
        fits = re.compile(glob_translate(pattern if deep else first)).match
        paths = [inside + name for name in sorted(names) if name[-1:] not in "/" and fits(name)]
        if deep or not rest:
            return paths
        folders = [path for path in paths if found[path] is None]
        below = together(lambda path: self._matches(path, rest), folders)
        return [path for some in below for path in some]

    def put(self, path: str, content: bytes) -> None:
        self.ask(self.fs.pipe_file, path, content)

    def copy(self, original: str, path: str) -> None:
        self.put(path, self.ask(self.fs.cat_file, original))

    def delete(self, paths: Sequence[str]) -> None:
        """One by one, since fsspec's ``rm`` takes each name for a pattern."""

        def one(path: str) -> None:
            try:
                self.ask(self.fs.rm_file, path)
            except FileNotFoundError:  # An earlier try took effect.
                return

        together(one, paths)
