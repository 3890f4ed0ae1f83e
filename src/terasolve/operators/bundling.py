"""Which blocks of earlier runs can serve this one, and which groups share a bundle."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from terasolve.arrays import spans
from terasolve.cluster.runner import Runner
from terasolve.operators.passes import Placed
from terasolve.store.blocks import (
    EncodedBlock,
    block_faults,
    by_path,
    files_of,
    read_frames,
    records_in,
)
from terasolve.store.chunks import METADATA, Json
from terasolve.store.location import Location
from terasolve.store.manifest import BLOCKS, Draft

#: Small groups are gathered into about so many batches, and never into more than twice as many.
#: That is enough to share out, and leaves a store under 100 files.
_BATCHES = 20
_PATHS_A_TASK = 8


@dataclass(frozen=True)
class Group:
    """Source blocks that are encoded together."""

    #: The fingerprint of its source and options, if its source has one.
    name: str | None
    #: The size of its source once loaded.
    nbytes: int
    #: Either what must be read, or the stored blocks that an earlier run made of it.
    blocks: Sequence[Placed] = ()
    records: Sequence[Json] = ()


@dataclass(frozen=True)
class Batch:
    """Consecutive groups that are written together, or ``kept`` where they lie."""

    groups: list[Group]
    kept: bool

    @property
    def nbytes(self) -> int:
        return sum(group.nbytes for group in self.groups)

    @property
    def records(self) -> list[Json]:
        return [record for group in self.groups for record in group.records]


class Earlier:
    """The blocks in a store: those of its manifest, and those of interrupted runs."""

    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._paths = by_path((draft.before or {}).get("blocks", []))
        others = sorted(draft.block_paths() - self._paths.keys())
        found = draft.root.read_all([f"{path}/{METADATA}" for path in others]) if others else []
        for path, metadata in zip(others, found, strict=True):
            self._paths[path] = [] if metadata is None else records_in(path, metadata.tobytes())
        self.names = {group_name(record) for own in self._paths.values() for record in own}

    def is_unbundled(self, name: str) -> bool:
        """Whether a group's blocks are here in the layout before format version 3."""
        return f"{BLOCKS}/{name}-0" in self._paths

    def batches(
        self,
        groups: Sequence[Sequence[Placed]],
        names: Sequence[str | None],
        most_bytes: int,
        runner: Runner,
    ) -> list[Batch]:
        """The groups in order. A batch of several has at most so many bytes of source."""
        whole = self._whole({name for name in names if name}, runner)
        known = [_group(blocks, name, whole) for blocks, name in zip(groups, names, strict=True)]
        units = self._units(known)
        if all(unit.kept for unit in units):
            return units
        # Any two neighbours end up over the limit together, however the groups came to be.
        limit = min(most_bytes, sum(group.nbytes for group in known) // _BATCHES)
        runs: list[list[Batch]] = []
        size = 0
        for unit in units:
            size += unit.nbytes
            if not runs or size > limit:
                runs.append([])
                size = unit.nbytes
            runs[-1].append(unit)
        return [
            Batch([group for unit in run for group in unit.groups], False) if run[1:] else run[0]
            for run in runs
        ]

    def _whole(self, wanted: set[str], runner: Runner) -> dict[tuple[str | None, int], Json]:
        """The undamaged blocks of these groups, by group and first row."""
        paths = [own for own in self._paths.values() if not wanted.isdisjoint(map(group_name, own))]
        records, doubtful = [], []
        for own in paths:
            files = (f"{own[0]['path']}/{file}" for file in files_of(own[0]).values())
            if self._draft.untouched.issuperset(files):
                records += own
            else:
                doubtful.append(own)
        tasks = [doubtful[span] for span in spans(len(doubtful), _PATHS_A_TASK)]
        check = functools.partial(_undamaged, self._draft.root)
        records += itertools.chain(*runner.map(check, tasks, "check")) if tasks else []
        return {(group_name(record), record["first"]): record for record in records}

    def _units(self, groups: Sequence[Group]) -> list[Batch]:
        """Runs of groups that are exactly the content of their bundles, and single others."""
        runs: list[list[Group]] = []
        for group in groups:
            above = runs[-1][-1].records if runs else ()
            if not (above and group.records and above[-1]["path"] == group.records[0]["path"]):
                runs.append([])
            runs[-1].append(group)
        units = []
        for run in runs:
            records = Batch(run, True).records
            content = [record for path in by_path(records) for record in self._paths[path]]
            kept = bool(records) and records == content
            units += [Batch(run, True)] if kept else [Batch([group], False) for group in run]
        return units


def copied_blocks(root: Location, records: Sequence[Json]) -> Iterator[EncodedBlock]:
    """Stored blocks as they are, to be written into another bundle."""
    for path, run in itertools.groupby(records, lambda record: record["path"]):
        own = list(run)
        yield from map(EncodedBlock.copied, read_frames(root / path, own), own)


def group_name(record: Json) -> str | None:
    """The name of a stored block's group. Before format version 3, it was in the path."""
    name: str | None = record.get("source", record["path"].partition("/")[2].partition("-")[0])
    return name


def _group(
    blocks: Sequence[Placed], name: str | None, whole: dict[tuple[str | None, int], Json]
) -> Group:
    nbytes, rows = sum(item.block.nbytes for item in blocks), blocks[-1].stop - blocks[0].start
    records, first = [], 0
    # Another memory budget cuts a group at other rows, so the pieces must join up.
    while name and first < rows and (record := whole.get((name, first))):
        records.append(record)
        first += record["rows"]
    return Group(name, nbytes, records=records) if first == rows else Group(name, nbytes, blocks)


def _undamaged(root: Location, paths: Sequence[list[Json]]) -> list[Json]:
    return [
        record
        for own in paths
        for record, faults in zip(own, block_faults(root / own[0]["path"], own), strict=True)
        if not faults
    ]
