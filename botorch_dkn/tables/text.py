"""Delimited text: its encoding, its separator and its rows."""

import codecs
import csv
import inspect
import io
import itertools
import re
from collections.abc import Callable, Generator, Iterator

from charset_normalizer import from_bytes

from botorch_dkn.capacity import MAX_CELLS, MAX_COLUMNS, MAX_ROWS, check_limit

TOP = 200  # rows in which the header is looked for
SEPARATORS = (",", ";", "\t", "|", " ")
MARKS = {  # UTF-32's begin like UTF-16's, so they come first
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
LEGACY = ["cp1250", "cp1251", "cp1252", "cp1253", "cp1255", "cp1256", "cp874", "koi8_r"]
LEGACY += ["cp932", "cp949", "gb18030", "big5", "euc_jp"]


def decode(content: bytes, name: str, encoding: str | None, notes: list[str]) -> tuple[str, str]:
    """The text of a file, and its encoding. A code page that had to be guessed is noted."""
    encoding = next((k for k, marks in MARKS.items() if content.startswith(marks)), encoding)
    if encoding is None and (start := content[:4096]).count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise ValueError(
                f"{name} cannot be read as {encoding} ({error}). Give the right encoding, or "
                "save it as UTF-8."
            ) from None
        encoding = guess = _code_page(content)
        text = content.decode(guess, errors="replace")
        notes.append(f"{name} is not clean UTF-8. Read it as {guess}; if wrong, give the encoding.")
    text = text.rstrip("\x00\x1a").replace("\ufeff", "")
    if text.count("\x00") > 1 + len(text) / 1000:  # a logger may drop one in; a binary has many
        raise ValueError(f"{name} is not a table. Give a CSV, TSV, Excel or Parquet file.")
    return re.sub(r"\x00|\x1b\[[\d;]*m", "", text), encoding or "utf-8"  # without colour codes


def _code_page(content: bytes) -> str:
    marked = content.decode("utf-8", errors="replace")
    if len(re.findall(r"[^\x00-\x7f]", marked)) > 4 * marked.count("\ufffd"):
        return "utf-8"  # but for a stray byte
    foreign = re.findall(rb"[\x80-\xff]+", content[: 2**20])
    # Accents stand alone among plain letters. Detectors guess poorly from so little.
    if sum(len(run) > 2 for run in foreign) <= len(foreign) / 10:
        # Mac Roman keeps its accented letters where Windows has its rarest signs.
        within = re.findall(rb"(?<=[A-Za-z])[\x80-\xff](?=[a-z])", content[: 2**20])
        mac = sum(0x80 < c[0] < 0xA0 and c != b"\x92" for c in within) > len(within) / 2
        return "mac_roman" if mac else "cp1252"
    lines = (line for line in content[: 2**20].splitlines() if not line.isascii())
    words = b" ".join(dict.fromkeys(re.sub(rb"[-+.,;\d]{3,}", b" ", line) for line in lines))
    best = from_bytes(words, cp_isolation=LEGACY).best()
    return "cp1252" if best is None else best.encoding


def split(
    text: str, name: str, score: Callable[[list[list[str]]], tuple]
) -> tuple[list[list[str]], str]:
    """The rows of `text` under the separator whose first rows get the highest `score`, and that."""
    remedy = "Split the file, or keep a sample of it."
    check_limit(max(text.count("\n"), text.count("\r")) - TOP, MAX_ROWS, f"rows in {name}", remedy)
    separators: tuple[str, ...] = SEPARATORS
    if declared := re.match(r'"?sep=(.)"?[ ,;]*(?=[\r\n])', text, re.IGNORECASE):
        separators, text = (declared[1],), text[declared.end() :]

    def top(separator: str) -> tuple:
        try:
            rows = itertools.islice(_reader(_lines(text[: 2**20]), separator, strict=False), TOP)
            found, width = score(list(rows))
        except csv.Error:
            return 0, False, 0
        return found, separator != " " and width > 1, width

    separator = max(separators, key=top)
    if separator != " ":
        check_limit(text.count(separator), MAX_CELLS, f"cells in {name}", remedy)
    for strict in (True, False):  # text after a closing quote is harmless; an open quote is not
        rows: list[list[str]] = []
        lines = _lines(text)
        try:
            for row in _reader(lines, separator, strict):
                rows.append(row)
            break
        except csv.Error as error:
            ran_past_the_end = inspect.getgeneratorstate(lines) == inspect.GEN_CLOSED
            if ran_past_the_end or not strict:
                raise ValueError(
                    f"Row {len(rows) + 1} of {name} cannot be read ({error}). Look there for a "
                    "quotation mark that is never closed."
                ) from None
    widest = max(map(len, rows), default=0)
    check_limit(widest, MAX_COLUMNS, f"columns in {name}", "Keep those that matter.")
    check_limit(widest * len(rows), MAX_CELLS, f"cells in {name}", remedy)
    return rows, separator


def _lines(text: str) -> Generator[str, None, None]:
    yield from io.StringIO(text, newline="")


def _reader(lines: Iterator[str], separator: str, strict: bool) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
