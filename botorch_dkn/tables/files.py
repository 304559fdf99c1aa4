"""Opens DataFrames, files and folders as tables with named columns."""

import gzip
import io
import os
import re
import zipfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from botorch_dkn import capacity
from botorch_dkn._util import listing
from botorch_dkn.capacity import check_limit
from botorch_dkn.prior.container import format_of
from botorch_dkn.prior.destination import TABLE_SUFFIXES
from botorch_dkn.tables import header, text
from botorch_dkn.tables.dictionaries import unpacked
from botorch_dkn.wording import RUN_AS_TASK
from botorch_dkn.written.text import tidy

_SUMMARY = r"summary|overview|totals?|best( .*)?|pivot.*"
SQLITE = b"SQLite format 3\0"  # how such a database begins
SMALLER = "Split it, or keep a sample of its rows."


class Dialect(NamedTuple):
    """How a text file is written. `header` names every cell of a row, and `blank` fills one."""

    encoding: str
    separator: str
    header: list[str]
    blank: str = ""


class Table(NamedTuple):
    """Cells by column. `label` names it in messages, and `stem` names its task if none does."""

    label: str
    stem: str
    cells: pd.DataFrame
    dialect: Dialect | None = None


@dataclass
class Opener:
    """Reads tables whose header has some of the `wanted` names, and notes what it assumed.

    `mend` may change a file's rows in place, given the index of the header. `lone` says that a row
    with one cell may be a trial.
    """

    wanted: list[str]
    encoding: str | None = None
    sheet: str | None = None
    mend: Callable[[list[list[Any]], int], None] | None = None
    lone: bool = False
    notes: list[str] = field(default_factory=list)

    def open(self, source: Any) -> list[Table]:
        """Every table in a DataFrame, a file, a folder, or a list of those."""
        single = isinstance(source, str | os.PathLike | pd.DataFrame)
        if not single and (not isinstance(source, Iterable) or isinstance(source, io.IOBase)):
            raise TypeError(f"Cannot read a {type(source).__name__}. Give a DataFrame or a path.")
        items = [item for each in ([source] if single else source) for item in _expand(each)]
        if not items:
            raise ValueError("There is no table to read. Give CSV, TSV, Excel or Parquet files.")
        check_limit(len(items), capacity.MAX_TASKS, "files", "Use a sample of them.")
        size = sum(item.stat().st_size for item in items if isinstance(item, Path))
        check_limit(size, capacity.MAX_TABLE_BYTES, "bytes to read", SMALLER)
        tables, rows = [], 0
        for number, item in enumerate(items, 1):
            name = "the DataFrame" if single else f"DataFrame {number}"
            found = self._file(item) if isinstance(item, Path) else [_table(item, name, name)]
            rows += sum(len(table.cells) for table in found)
            check_limit(rows, capacity.MAX_ROWS, "rows", SMALLER)
            tables += [table._replace(cells=unpacked(table.cells, table.label)) for table in found]
        return tables

    def _file(self, path: Path) -> list[Table]:
        content, name = path.read_bytes(), str(path)
        _refuse_other_histories(path, content)
        packed = content.startswith((b"\x1f\x8b", b"PK\x03\x04"))
        try:
            if content.startswith(b"PK\x03\x04"):
                content = _unzipped(content, name)
            if content.startswith(b"\x1f\x8b"):
                content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(
                    capacity.MAX_TABLE_BYTES + 1
                )
                check_limit(len(content), capacity.MAX_TABLE_BYTES, f"bytes in {name}", SMALLER)
            if content.startswith(b"PAR1"):
                return [_table(_parquet(content, name), name, path.stem)]
            if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
                return self._workbook(content, path)
        except (capacity.TooLarge, header.BadLayout):
            raise
        except Exception as error:  # each library has errors of its own for a damaged file
            raise ValueError(
                f"{name} is damaged, locked with a password, or not a table ({error!s:.200}). "
                "Save it again as xlsx, Parquet or CSV."
            ) from error
        if self.sheet is not None:
            self.notes.append(f"{name} is no workbook, so the sheet {self.sheet!r} does not apply.")
        decoded, encoding = text.decode(content, name, self.encoding, self.notes)
        rows, separator = text.split(decoded, name, lambda top: header.locate(top, self.wanted)[0])
        cells, names, from_r = self._frame(rows, name)
        dialect = Dialect(encoding, separator, names, "NA" if from_r or separator == " " else "")
        return [Table(name, path.stem, cells, None if packed else dialect)]

    def _frame(self, rows: list[list[Any]], label: str) -> tuple[pd.DataFrame, list[str], bool]:
        if self.mend is not None and rows:
            self.mend(rows, header.locate(rows, self.wanted)[1])
        return header.frame(rows, label, self.wanted, self.lone)

    def _workbook(self, content: bytes, path: Path) -> list[Table]:
        from python_calamine import CalamineWorkbook

        if content.startswith(b"PK"):
            _check_archive(content, str(path))
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = book.sheet_names
        if self.sheet is not None:
            if (chosen := header.find(self.sheet, names)) is None:
                raise header.BadLayout(
                    f"{path} has no sheet {self.sheet!r}. Use one of {listing(names)}."
                )
            names = [chosen]
        sheets = {name: book.get_sheet_by_name(name).to_python(False) for name in names}
        located = {name: header.locate(rows, self.wanted) for name, rows in sheets.items()}
        most = max(score[0] for score, _ in located.values())
        # A cover page lacks wanted columns. A summary has them, but few others of the longest log.
        titles = {
            name: {header.key(cell) for cell in sheets[name][start]} - {""} if width else set()
            for name, ((found, width), start) in located.items()
            if found == most
        }
        longest = titles[max(titles, key=lambda name: (located[name][0][0], len(sheets[name])))]
        used = [
            name
            for name, own in titles.items()
            if own == longest
            or len(own & longest) > max(located[name][0][0], len(own) / 4)
            or len(own & longest) == most > 2
        ]
        used = [n for n in used if not re.fullmatch(_SUMMARY, n, re.I)] or used
        if skipped := [name for name in names if name not in used and located[name][0][0]]:
            self.notes.append(f"Read {listing(used)} of {path}, and not {listing(skipped)}.")
        tables = []
        for name in used:
            label = f"sheet {name!r} of {path}" if len(names) > 1 else str(path)
            cells = self._frame(sheets[name], label)[0]
            tables.append(Table(label, name if len(used) > 1 else path.stem, cells))
        return tables


def _refuse_other_histories(path: Path, content: bytes) -> None:
    """Names the right reader for a file that holds trials in another form."""
    if content.startswith(SQLITE):
        raise ValueError(
            f"{path} is an SQLite database, and not a table. If it holds Optuna studies, read "
            "it with botorch_dkn.optuna.tasks_from_studies. Otherwise export a table as CSV."
        )
    if re.match(rb'\s*{\s*"_+type"', content):
        raise ValueError(
            f"{path} is an Ax snapshot, and not a table. In Python, read it with "
            "botorch_dkn.ax.tasks_from_experiments."
        )
    if format_of(content) == "run":
        raise ValueError(f"{path} is a run file, and not a table. {RUN_AS_TASK}")


def files_in(folder: Path) -> list[Path]:
    """Its files in order, without hidden ones and the lock files of spreadsheet programs."""
    return [p for p in sorted(folder.iterdir()) if p.is_file() and p.name[0] not in ".~"]


def _expand(item: Any) -> list[Any]:
    if isinstance(item, pd.DataFrame):
        return [item]
    if not isinstance(item, str | os.PathLike):
        raise TypeError(f"Cannot read a {type(item).__name__}. Give a DataFrame or a path.")
    path = Path(item).expanduser()
    if path.is_dir():
        shown = files_in(path)
        tables = [p for p in shown if p.suffix.lower() in TABLE_SUFFIXES]
        return tables or [p for p in shown if p.suffix.lower() == ".txt"]
    if not path.is_file():
        raise FileNotFoundError(f"There is no file or folder at {path}. Check the path.")
    return [path]


def _table(data: pd.DataFrame, label: str, stem: str) -> Table:
    _check_shape(len(data), len(data.columns), label)
    if levels := [name for name in data.index.names if name is not None and name not in data]:
        data = data.reset_index(level=levels)
    data = data.set_axis(range(1, len(data) + 1)).dropna(how="all")
    return Table(label, stem, header.named(data, [tidy(c) for c in data.columns], label))


def _check_shape(rows: int, columns: int, name: str) -> None:
    check_limit(rows, capacity.MAX_ROWS, f"rows in {name}", SMALLER)
    check_limit(columns, capacity.MAX_COLUMNS, f"columns in {name}", "Keep those that matter.")
    check_limit(rows * columns, capacity.MAX_CELLS, f"cells in {name}", SMALLER)


def _parquet(content: bytes, name: str) -> pd.DataFrame:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
    about = file.metadata
    _check_shape(about.num_rows, about.num_columns, name)
    size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
    check_limit(size, capacity.MAX_UNPACKED_BYTES, f"unpacked bytes in {name}", SMALLER)
    return file.read().to_pandas()


def _unzipped(content: bytes, name: str) -> bytes:
    """The only file of an archive, as pandas writes `results.csv.zip`. A workbook has several."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if len(members := archive.infolist()) != 1:
            return content
        check_limit(members[0].file_size, capacity.MAX_TABLE_BYTES, f"bytes in {name}", SMALLER)
        return archive.read(members[0])


def _check_archive(content: bytes, name: str) -> None:
    """A workbook is read as a full grid, so one stray value far away could exhaust the memory."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        check_limit(size, capacity.MAX_UNPACKED_BYTES, f"unpacked bytes in {name}", SMALLER)
        for member in archive.namelist():
            if re.fullmatch(r"xl/worksheets/[^/]+\.xml", member):
                rows = columns = 0
                for cell in re.finditer(rb' r="([A-Z]+)(\d+)"[^>/]*>', archive.read(member)):
                    place = sum((c - 64) * 26**i for i, c in enumerate(cell[1][::-1]))
                    rows, columns = max(rows, int(cell[2])), max(columns, place)
                _check_shape(rows, columns, name)
