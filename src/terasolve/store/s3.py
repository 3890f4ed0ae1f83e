"""S3, one request at a time.

s3fs signs and sends. Its own methods are passed over: they ask for a file's size before they read
it, list when a file is missing, and repeat requests in two loops around botocore's.
"""

import os
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import fsspec
from fsspec.asyn import sync

from terasolve.arrays import spans
from terasolve.store.answers import HEAD_BYTES, Answers, answers_of
from terasolve.store.remote import AT_ONCE, MAGIC, About, Entries, Remote, together
from terasolve.store.retries import Patience, code_of, is_cut_short, status_of

#: The answer to HEAD has no body, and so no code but its status.
_DENIED = ("AccessDenied", "403")
#: The most keys in a page of a listing, or in one request to delete.
_PAGE = 1000
#: Bytes a second. No time-out of botocore's covers an upload that the server stops taking in.
_SLOWEST_UPLOAD = 50_000


class NoListingError(PermissionError):
    """The credentials are good, but do not allow ListBucket here."""


class S3(Remote):
    @classmethod
    def at(cls, url: str, options: Mapping[str, Any], patience: Patience) -> tuple["S3", str]:
        """The store and the path in it."""
        own: dict[str, Any] = {}
        for given in (fsspec.config.conf.get("s3", {}), options.get("s3", {}), options):
            own = given.get("config_kwargs") or own
        config = {
            "retries": {"total_max_attempts": 1},
            "connect_timeout": patience.timeout,
            "read_timeout": patience.timeout,
            "max_pool_connections": 2 * AT_ONCE,
            **own,
        }
        filesystem, path = fsspec.core.url_to_fs(url, **{**options, "config_kwargs": config})
        filesystem.retries = 1
        remote = cls(filesystem, patience)
        if "retries" in own:  # botocore then repeats all but the reading of a body.
            remote.worth_repeating = is_cut_short
        return remote, path

    @property
    def _answers(self) -> Answers | None:
        # A listing says nothing of a path that names a version.
        return None if self.fs.version_aware else answers_of(self.fs._fs_token)

    def _send(self, method: str, path: str, **parameters: Any) -> Any:
        """The answer about one object, with its body read; None if there is no such object."""
        bucket, key, version = self.fs.split_path(path)
        parameters |= {"VersionId": version} if version else {}

        async def request() -> Any:
            answer = await self.fs._call_s3(
                method, Bucket=bucket, Key=key, **self.fs.req_kw, **parameters
            )
            if body := answer.get("Body"):
                try:
                    answer["Body"] = await body.read()
                finally:
                    body.close()
            return answer

        try:
            return self.ask(sync, self.fs.loop, request) if key else None
        except FileNotFoundError:
            return None
        except PermissionError as error:
            if code_of(error) not in _DENIED:
                raise
            # To those who may not list, a missing key is forbidden. Wrong credentials show here.
            with suppress(NoListingError):
                if any(o["Key"] == key for o in self._page(bucket, key, MaxKeys=1)["Contents"]):
                    raise
            return None

    def _page(self, bucket: str, prefix: str, **parameters: Any) -> dict[str, Any]:
        parameters |= {"Bucket": bucket, "Prefix": prefix, **self.fs.req_kw}
        page: dict[str, Any] = {"Contents": [], "CommonPrefixes": []}
        try:
            return page | self.ask(self.fs.call_s3, "list_objects_v2", **parameters)  # type: ignore[no-any-return]
        except FileNotFoundError:
            if "ContinuationToken" in parameters:
                raise
            return page
        except PermissionError as error:
            raise (NoListingError(error) if code_of(error) in _DENIED else error) from None

    def about(self, path: str, *, reading: bool = False) -> About | None:
        answers = self._answers
        start = re.split(r"[*?\[]", path)[0]
        if answers and start != path and "/" in start:
            # It is most likely a glob, whose listing also tells whether it is a name.
            with suppress(NoListingError):
                self.entries(start, deep=False)
        if answers and "?versionId=" not in path and answers.knows(path):
            return answers.files[path]
        if answers and reading:
            found = self.get(path, 0, HEAD_BYTES)
            return found and found[1]
        answer = self._send("head_object", path)
        about = answer and About.of({**answer, "size": answer["ContentLength"]})
        return answers.files.setdefault(path, about) if answers else about

    def get(self, path: str, start: int, stop: int | None) -> tuple[bytes, About | None] | None:
        answers, end = self._answers, stop
        if answers:
            if answers.knows(path) and answers.files[path] is None:
                return None
            if piece := answers.piece(path, start, stop):
                return piece
            if start == 0 and stop is not None:
                end = max(stop, HEAD_BYTES)
        if end is not None and end <= start:
            return b"", None
        span = f"{start}" if start < 0 else f"{start}-{'' if end is None else end - 1}"
        try:
            answer = self._send(
                "get_object", path, **{} if span == "0-" else {"Range": f"bytes={span}"}
            )
        except OSError as error:
            if status_of(error) != 416:
                raise
            return b"", self.about(path)  # The range starts beyond the file's end.
        if answer is None:
            if answers:
                answers.files.setdefault(path, None)
            return None
        content = answer["Body"]
        size = int(answer.get("ContentRange", "").rpartition("/")[2] or len(content))
        about = About.of({**answer, "size": size})
        if answers:
            answers.files.setdefault(path, about)
            answers.note_piece(path, start if start >= 0 else size - len(content), content, about)
        return content if end == stop else content[:stop], about

    def entries(self, prefix: str, *, deep: bool, pages: float = float("inf")) -> Entries:
        """With ``pages``, a longer listing is dropped: it was only to save other requests."""
        answers = self._answers
        if answers and (known := answers.entries(prefix, deep)) is not None:
            return known
        if "/" not in prefix:
            raise ValueError("a bucket's name cannot be a pattern")
        bucket, key, _ = self.fs.split_path(f"{prefix}.")  # The dot keeps a last slash.
        found, parameters = Entries(), {} if deep else {"Delimiter": "/"}
        while pages >= 1:
            page, pages = self._page(bucket, key[:-1], **parameters), pages - 1
            for folder in page["CommonPrefixes"]:
                found.setdefault(f"{bucket}/{folder['Prefix'][:-1]}", None)
            for file in page["Contents"]:
                found[f"{bucket}/{file['Key']}"] = About.of({**file, "size": file["Size"]})
            if not page.get("IsTruncated"):
                if answers:
                    answers.note_listing(prefix, deep, found)
                return found
            parameters["ContinuationToken"] = page["NextContinuationToken"]
        return {}

    def survey(self, paths: Sequence[str]) -> None:
        """One listing for the files of each folder, and one for all that is left in a bucket."""
        answers = self._answers
        if answers is None:
            return

        def cover(deep: bool, some: list[str]) -> None:
            # A folder would need a listing anyway, but a file only a request beside others.
            pages = 2 + sum(1 if answers.knows(path) else 1 / AT_ONCE for path in some)
            # S3's prefixes are plain text, and may end within a name.
            start = os.path.commonprefix(some)  # noqa: RUF071
            with suppress(NoListingError):
                self.entries(start, deep=deep, pages=pages)

        if len(paths) == 1:
            # A glob needs this listing, which also tells whether it is a name instead.
            if "/" in (start := MAGIC.split(paths[0])[0]) and not answers.knows(paths[0]):
                with suppress(NoListingError):
                    self.entries(start, deep=False)
            return
        folders, buckets = defaultdict(list), defaultdict(list)
        for path in paths:
            if "/" in path and not answers.knows(path):
                folders[path.rpartition("/")[0]].append(path)
        together(lambda some: cover(False, some), [s for s in folders.values() if len(s) > 1])
        for path in paths:
            alone = len(folders.get(path.rpartition("/")[0], ())) == 1
            if alone or (answers.knows(path) and not answers.files[path]):
                buckets[path.partition("/")[0]].append(path)
        together(lambda some: cover(True, some), [s for s in buckets.values() if len(s) > 3])

    def put(self, path: str, content: bytes) -> None:
        config = self.fs.config_kwargs
        longest = None
        if config["read_timeout"] and self.worth_repeating is not is_cut_short:
            longest = 2 * config["read_timeout"] + len(content) / _SLOWEST_UPLOAD
        self.ask(self.fs.pipe_file, path, content, timeout=longest)

    def copy(self, original: str, path: str) -> None:
        (bucket, key, _), (into, name, _) = map(self.fs.split_path, (original, path))
        parameters = {"Bucket": into, "Key": name, "CopySource": {"Bucket": bucket, "Key": key}}
        self.ask(self.fs.call_s3, "copy_object", **parameters, **self.fs.req_kw)

    def delete(self, paths: Sequence[str]) -> None:
        def request(some: Sequence[str]) -> None:
            keys = [{"Key": self.fs.split_path(path)[1]} for path in some]
            answer = self.fs.call_s3(
                "delete_objects",
                Bucket=self.fs.split_path(some[0])[0],
                Delete={"Objects": keys, "Quiet": True},
                **self.fs.req_kw,
            )
            # The request as a whole succeeds, whatever becomes of each key.
            for error in answer.get("Errors", []):
                kind = PermissionError if error.get("Code") in _DENIED else ConnectionError
                if error.get("Code") != "NoSuchKey":
                    raise kind(f"{error.get('Key')}: {error.get('Message')}")

        together(lambda span: self.ask(request, paths[span]), list(spans(len(paths), _PAGE)))
