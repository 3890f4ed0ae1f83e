"""A place on a local disk or in an object store."""

import glob
import io
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any, TypeAlias, cast

import fsspec
import numpy as np

from terasolve.arrays import Array
from terasolve.errors import InfrastructureError, TerasolveError
from terasolve.store.answers import forget_answers, keeping_answers
from terasolve.store.failures import NO_LISTING, explained
from terasolve.store.handles import address_of, mend_for
from terasolve.store.remote import AT_ONCE, About, Remote, together
from terasolve.store.remote_file import RemoteFile
from terasolve.store.retries import Patience
from terasolve.store.s3 import S3, NoListingError
from terasolve.store.secrets import scrubbed

#: At run time also what `address_of` knows: an fsspec mapper, or a Zarr store.
PathLike: TypeAlias = str | os.PathLike[str]
StorageOptions: TypeAlias = Mapping[str, Any] | None


@dataclass(frozen=True)
class Location:
    """An absolute path or a URL, with what it takes to reach it. Small and picklable."""

    url: str = field(repr=False)
    options: Mapping[str, Any] = field(default_factory=dict, repr=False, compare=False)
    #: On a worker, the caller's. Otherwise None, for what is configured at the time.
    patience: Patience | None = field(default=None, repr=False, compare=False)

    @classmethod
    def of(cls, path: PathLike, options: StorageOptions = None) -> "Location":
        """Workers have another working directory, so a local path is made absolute."""
        text, own = address_of(path) or ("", {})
        if not text:
            given = repr(path) if isinstance(path, str | None) else f"a {type(path).__name__}"
            raise TerasolveError(f"Expected a path or a URL, not {given}. {mend_for(path)}")
        text = text.removeprefix("file://")
        if "://" in text:
            return cls(text.rstrip("/"), {**(options or {}), **own})
        return cls(str(Path(text).expanduser().resolve()))

    def __truediv__(self, name: str) -> "Location":
        return Location(f"{self.url}/{name}", self.options, self.patience)

    def __reduce__(self) -> tuple[Any, ...]:
        patience = None if self.is_local else self.patience or Patience.configured()
        return Location, (self.url, self.options, patience)

    def __str__(self) -> str:
        return self.url if self.is_local else scrubbed(self.url)

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def is_web(self) -> bool:
        return self.url.startswith(("http://", "https://"))

    @property
    def is_s3(self) -> bool:
        return self.url.startswith(("s3://", "s3a://"))

    @contextmanager
    def _doing(self, doing: str) -> Iterator[None]:
        try:
            yield
        except TerasolveError:
            raise
        except Exception as error:  # Each storage back end has its own family of exceptions.
            raise self.failure(doing, error) from None

    @contextmanager
    def _local(self, doing: str) -> Iterator[tuple[Any, str]]:
        with self._doing(doing):
            yield fsspec.core.url_to_fs(self.url)

    @contextmanager
    def _remote(self, doing: str) -> Iterator[tuple[Remote, str]]:
        patience = self.patience or Patience.configured()
        # Other processes write here too, so fsspec may not keep listings.
        options = {"use_listings_cache": False, **self.options}
        with self._doing(doing):
            yield (S3 if self.is_s3 else Remote).at(self.url, options, patience)

    def failure(self, doing: str, error: Exception) -> TerasolveError:
        """A storage error as ours. The original is not chained, since it may quote a secret."""
        return explained(error, f"Cannot {doing} {self}", self.options, local=self.is_local)

    def missing(self, message: str) -> TerasolveError:
        """The error for a file that was not found, which may also be one that is forbidden."""
        hidden = self.is_s3 and self.listing() is None
        return TerasolveError(f"{message} {NO_LISTING}." if hidden else message)

    def stamps(self) -> dict[str, str]:
        """For this file or each one below, by relative name: what changes when it is written."""
        if not self.is_local:
            if about := self._about():
                return {"": about.stamp}
            below = self.listing()
            return {"": About.of({}).stamp} if below is None else below
        with self._local("list") as (_, path):
            files = (
                [path]
                if os.path.isfile(path)
                else [
                    os.path.join(folder, name)
                    for folder, _, names in os.walk(path, followlinks=True)
                    for name in names
                ]
            )
            # Unlike the time of modification, the time of change cannot be set back.
            return {
                file.removeprefix(path)
                .lstrip(os.sep)
                .replace(os.sep, "/"): f"{s.st_size} {s.st_mtime_ns} {s.st_ctime_ns}"
                for file in files
                for s in [os.stat(file)]
            }

    def listing(self) -> dict[str, str] | None:
        """The stamps of the files below; None where listing is forbidden, or on the web."""
        if self.is_local or self.is_web:
            # A web server need not list its folders, and a listing that it gives need not be whole.
            return self.stamps() if self.is_local else None
        with self._remote("list") as (remote, path), suppress(NoListingError):
            found = remote.entries(f"{path}/", deep=True).items()
            return {n[len(path) + 1 :]: about.stamp for n, about in found if about and n[-1] != "/"}
        return None

    def stamps_of(self, names: Sequence[str]) -> dict[str, str]:
        """Like `stamps`, for those of these remote files that exist, with no listing."""
        found = together(lambda name: (self / name)._about(), names)
        return {name: about.stamp for name, about in zip(names, found, strict=True) if about}

    def matches(self) -> list["Location"]:
        """What this path matches as a glob. A folder on the way that exists is no pattern."""
        if not self.is_local:
            with self._remote("list") as (remote, path):
                scheme = self.url.removesuffix(path)
                return [replace(self, url=scheme + name) for name in remote.matches(path)]
        with self._local("list") as (filesystem, path):
            folder = path
            while glob.has_magic(folder) and not filesystem.isdir(folder):
                folder = folder.rpartition("/")[0]
            pattern = glob.escape(folder) + path.removeprefix(folder)
            return [Location(name) for name in filesystem.glob(pattern)]

    def _about(self, *, reading: bool = False) -> About | None:
        with self._remote("read") as (remote, path):
            return remote.about(path, reading=reading)

    def is_file(self) -> bool:
        if not self.is_local:
            return self._about(reading=True) is not None
        with self._local("read") as (filesystem, path):
            try:
                return bool(filesystem.info(path)["type"] == "file")
            except (FileNotFoundError, NotADirectoryError):
                return False

    def size(self) -> int:
        if not self.is_local:
            size = self._found().size
            return len(self.read() or b"") if size is None else size
        with self._local("read") as (filesystem, path):
            return int(filesystem.size(path))

    def _found(self) -> About:
        if about := self._about(reading=True):
            return about
        raise self.missing(f"Cannot read {self}: there is no such file.")

    def children(self) -> list[str]:
        """The names in this folder; none if it does not exist."""
        if not self.is_local:
            with self._remote("list") as (remote, path):
                names = (name[len(path) + 1 :] for name in remote.entries(f"{path}/", deep=False))
                return sorted(filter(None, names))
        with self._local("list") as (filesystem, path):
            try:
                found = filesystem.ls(path, detail=False)
            except (FileNotFoundError, NotADirectoryError):
                return []
            inside = (name.rstrip("/") for name in found)
            return sorted(name.rsplit("/", 1)[-1] for name in inside if name != path)

    def read(self, start: int | None = None, stop: int | None = None) -> bytes | None:
        """The file's bytes, or a range of them; None if there is no such file."""
        if not self.is_local:
            with self._remote("read") as (remote, path):
                found = remote.get(path, start or 0, stop)
                return None if found is None else found[0]
        with self._local("read") as (filesystem, path):
            try:
                content: bytes = filesystem.cat_file(path, start=start, end=stop)
            except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
                return None
            return content

    def read_buffer(self, start: int = 0, stop: int | None = None) -> Array | None:
        """Like `read`, as an array. NumPy's huge pages make large local reads much quicker."""
        if not self.is_local:
            content = self.read(start or None, stop)
            return None if content is None else np.frombuffer(content, np.uint8)
        with self._local("read") as (_, path):
            try:
                count = -1 if stop is None else stop - start
                return np.fromfile(path, np.uint8, count, offset=start)
            except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
                return None

    def read_all(self, names: Sequence[str]) -> list[Array | None]:
        """Files in this folder, fetched together where the storage allows."""
        files = [self / name for name in names]
        return together(Location.read_buffer, files, 1 if self.is_local else AT_ONCE)

    def open(self) -> IO[bytes]:
        """To be used in a ``with``, whose end reports what storage did wrong meanwhile."""
        if self.is_local:
            with self._local("read") as (filesystem, path):
                return cast(IO[bytes], filesystem.open(path, "rb"))
        about = self._found()
        if about.size is None:
            return io.BytesIO(self.read() or b"")

        def fetch(start: int, stop: int) -> bytes:
            with self._remote("read") as (remote, path):
                content, now = remote.get(path, start, stop) or (b"", None)
            if len(content) != stop - start or (now and not now.is_like(about)):
                raise InfrastructureError(
                    f"{self} has changed while it was being read. Run again once it is written."
                )
            return content

        return cast(IO[bytes], RemoteFile(fetch, about.size))

    def write(self, content: bytes | memoryview) -> None:
        """Write this file, whole or not at all."""
        folder, name = self.url.rsplit("/", 1) if not self.is_local else os.path.split(self.url)
        replace(self, url=folder).write_all({name: content})

    def write_all(self, files: Mapping[str, bytes | memoryview]) -> None:
        """Write files into this folder. Each appears whole or not at all."""
        if not self.is_local:
            with self._remote("write to") as (remote, path):
                forget_answers()
                together(lambda name: remote.put(f"{path}/{name}", bytes(files[name])), list(files))
            return
        with self._local("write to") as (_, path):
            for name, data in files.items():
                target = Path(path, name)
                target.parent.mkdir(parents=True, exist_ok=True)
                partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
                try:
                    partial.write_bytes(data)
                    partial.replace(target)
                finally:
                    partial.unlink(missing_ok=True)

    def copy_files(self, originals: Mapping[str, str]) -> None:
        """Within this remote folder, make each named file a copy of its original."""
        if originals:
            with self._remote("write to") as (remote, path):
                forget_answers()
                pairs = [(f"{path}/{old}", f"{path}/{new}") for new, old in originals.items()]
                together(lambda pair: remote.copy(*pair), pairs)

    def remove(self) -> None:
        """Delete this file, or this folder and everything in it."""
        if self.is_local:
            with self._local("delete") as (_, path), suppress(FileNotFoundError):
                shutil.rmtree(path) if os.path.isdir(path) else os.remove(path)
            return
        with self._remote("delete") as (remote, path):
            forget_answers()
            below = list(remote.entries(f"{path}/", deep=True))
            remote.delete(below or ([path] if remote.about(path) else []))
            forget_answers()

    def remove_files(self, names: Sequence[str]) -> None:
        """Delete files in this folder, with no listing. Absent ones are passed over."""
        if self.is_local:
            for name in names:
                (self / name).remove()
            return
        with self._remote("delete") as (remote, path):
            forget_answers()
            remote.delete([f"{path}/{name}" for name in names])


@contextmanager
def asking_once(locations: Iterable[Location] = (), *, fresh: bool = False) -> Iterator[None]:
    """Within this, S3 is not asked the same thing twice, so what changes there is not seen.

    These locations' sizes and stamps come from as few listings as can be. Unless ``fresh``, the
    answers of an enclosing ``with`` still hold.
    """
    with keeping_answers(fresh=fresh):
        groups: dict[tuple[str, str], list[Location]] = {}
        for location in locations:
            if location.is_s3:
                groups.setdefault((location.url.split("/")[2], repr(location.options)), []).append(
                    location
                )
        for some in groups.values():
            if len(some) > 1 or glob.has_magic(some[0].url):
                with some[0]._remote("list") as (remote, _):
                    remote.survey([location.url.partition("://")[2] for location in some])
        yield
