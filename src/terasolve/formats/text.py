"""Text as people save it: any common encoding, line end and spelling of numbers."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

from terasolve.errors import TerasolveError
from terasolve.store.location import Location

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CHUNK_CHARACTERS, LONGEST_LINE = 1 << 18, 1 << 24
#: Fortran writes 1.5D-03, and drops the letter from an exponent of three digits.
_NUMBER = re.compile(
    r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[eEdDqQ]([+-]?\d+))?|([+-]?\d*\.\d+)([+-]\d{3})", re.ASCII
)
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", re.I)
#: A spreadsheet's error value starts like a comment, but stands in a row of data.
_COMMENT = re.compile(r"\s*(%|!|/([/=\s-]|$)|```|#(?!N/A|NV\b|NA\b|[A-Z/0]+[!?]|#+\s*($|[,;\t])))")
_LOOK_ALIKES = str.maketrans(
    {"\u2212": "-", "\u2019": "'", "\ufeff": None, "\u200b": None, "\x1a": None}
    | dict.fromkeys("\u2002\u2003\u2004\u2005\u2006\u2007\u2008\u2009\u200a\u202f\u205f", "\xa0")
    | {chr(0xFEE0 + ord(plain)): plain for plain in "0123456789+-."}
)
_FIRM_THOUSANDS = re.compile(r"(?<!\d)(?<!\d[.,])[1-9]\d{0,2}(\xa0\d{3})+(?!\d)")
_SPACED_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([ '])\d{3}(\1\d{3})*([.,]\d*)?")
_PACKINGS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b\x08": gzip.open,
    rb"BZh\d": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, UnicodeError, OSError)


def _legacy(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are not UTF-8, as Windows-1252. Digits are the same in every such code page."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("terasolve-legacy", _legacy)


def encoding_of(head: bytes) -> str | None:
    """From a byte-order mark, or from where the zero bytes are. None if it is not text."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    for name, zeros, others in [
        ("utf-16-le", head[1::2], head[::2]),
        ("utf-16-be", head[::2], head[1::2]),
    ]:
        if zeros and zeros.count(0) > 0.9 * len(zeros) and not re.search(rb"[\x00-\x08]", others):
            return name
    return None if re.search(rb"[\x00-\x08]", head) else "utf-8"


def decoded(content: bytes, name: str) -> str:
    """A whole file whose letters matter, so that its code page cannot be guessed."""
    try:
        text = content.decode(encoding_of(content[:512]) or "utf-8")
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise TerasolveError(
            f"{name}, line {line}: this is not UTF-8. Save the file as UTF-8."
        ) from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def unpacked(location: Location, member: str | None = None) -> Iterator[IO[bytes]]:
    """The content of a file, or of a member of a zip file; through gzip, bzip2 or xz if need be."""
    with location.open() as whole, ExitStack() as opened:
        packed = None
        try:
            file = opened.enter_context(zipfile.ZipFile(whole).open(member)) if member else whole
            head = file.read(6)
            file.seek(0)
            packed = next((how for mark, how in _PACKINGS.items() if re.match(mark, head)), None)
            yield file if packed is None else packed(file)
        except _DAMAGE as error:
            if isinstance(error, OSError) and (packed is None or error.errno):
                raise location.failure("read", error) from None
            raise TerasolveError(f"{location} is truncated or damaged: {error}.") from None


def line_chunks(location: Location, member: str | None = None) -> Iterator[tuple[int, list[str]]]:
    """The number of a line, and the lines from it on; a few hundred kilobytes at a time."""
    with unpacked(location, member) as file:
        encoding = encoding_of(file.read(512))
        if encoding is None:
            raise TerasolveError(f"{location} is not text, nor any format that terasolve reads.")
        file.seek(0)
        errors = "terasolve-legacy" if encoding.startswith("utf-8") else "strict"
        text, number, rest = io.TextIOWrapper(file, encoding, errors), 1, ""
        while chunk := text.read(_CHUNK_CHARACTERS):
            whole, ended, rest = (rest + chunk).rpartition("\n")
            lines = _plain(whole).split("\n") if ended else []
            if len(rest) > LONGEST_LINE:
                raise at(
                    location, number + len(lines), f"it is longer than {LONGEST_LINE:,} characters"
                )
            if lines:
                yield number, lines
            number += len(lines)
        if rest:
            yield number, [_plain(rest)]


def _plain(text: str) -> str:
    """No-break and thin spaces part thousands, unless some of them part other numbers."""
    if text.isascii() and "\x1a" not in text:
        return text
    text = text.translate(_LOOK_ALIKES)
    joined = _FIRM_THOUSANDS.sub(lambda number: number[0].replace("\xa0", ""), text)
    return (text if re.search(r"\d\xa0+[+-]?\d", joined) else joined).replace("\xa0", " ")


def numbered_lines(location: Location, member: str | None = None) -> Iterator[tuple[int, str]]:
    for first, lines in line_chunks(location, member):
        yield from enumerate(lines, first)


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def to_number(token: str, *, comma: bool = False) -> float | None:
    """None if the token is not a number. With ``comma``, that is the decimal mark."""
    token = token.strip()
    if _SPACED_THOUSANDS.fullmatch(token):
        token = token.replace(" ", "").replace("'", "")
    if match := _NUMBER.fullmatch(token.replace(",", ".") if comma else token):
        return float(f"{match[1] or match[3]}e{match[2] or match[4] or 0}")
    return float(token) if _NOT_FINITE.fullmatch(token) else None


def at(location: Location | str, line: int, problem: str) -> TerasolveError:
    """The error for one line of a file."""
    return TerasolveError(f"{location}, line {line}: {problem}.")


def quoted(text: str) -> str:
    return repr(text if len(text) <= 60 else f"{text[:57]}...")
