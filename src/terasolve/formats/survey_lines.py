"""The markers that part the lines of Geosoft XYZ files and the segments of GMT's tables."""

import itertools
import re

from terasolve.formats.text import is_comment

_GEOSOFT = re.compile(
    r"\s*(line|tie|base|trend|test|random|special)[\s,;]+[a-z]{0,2}\d[\w.:-]*[\s,;]*$", re.I
)
_DATA = re.compile(r"\s*([+-]?\.?\d|\*|nan\b)", re.I)
#: >100 is a reading beyond an instrument's range.
_GMT = re.compile(r">(?![+-]?\.?\d)")
_HEAD_LINES = 1000


def markers_as_comments(lines: list[str]) -> list[str]:
    """The same lines, with each marker turned into a comment that holds nothing."""
    head = [
        line
        for line in itertools.islice(filter(str.strip, lines), _HEAD_LINES)
        if not is_comment(line) and not line.lstrip().startswith("/")
    ]
    start = next((i for i, line in enumerate(head) if _DATA.match(line)), 0)
    # "Base 979.5" is a marker only where rows start with numbers, and the first follows a marker.
    if (
        start
        and _GEOSOFT.match(head[start - 1])
        and all(_DATA.match(line) or _GEOSOFT.match(line) for line in head[start : start + 20])
    ):
        return [
            "#" if _GEOSOFT.match(line) else f"# {line}" if line.lstrip()[:1] == "/" else line
            for line in lines
        ]
    markers = [line for line in lines if line[:1] == ">" and _GMT.match(line)]
    if markers and (
        any(map(_GMT.match, head[:start])) or not all(_DATA.match(line[1:]) for line in markers)
    ):
        return ["#" if _GMT.match(line) else line for line in lines]
    return lines


def line_names(lines: list[str]) -> dict[int, str]:
    """Geosoft's markers, such as "line 1010", by the numbers of their lines in the file."""
    marked = ((n, line) for n, line in enumerate(lines, 1) if _GEOSOFT.match(line))
    return {n: " ".join(re.findall(r"[^\s,;]+", line.lower())) for n, line in marked}
