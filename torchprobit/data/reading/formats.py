"""Which format a file has, by its first bytes or else its suffix, and the tables in it."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import PurePath
from typing import Any

from torchprobit.data.reading import typed_formats, workbooks
from torchprobit.data.reading.cells import Cells
from torchprobit.data.reading.cleaning import cleaned
from torchprobit.data.reading.delimited import read_delimited
from torchprobit.data.reading.request import Options, Request
from torchprobit.data.reading.sizes import UNPACKED_SHARE, require_room, unpacked
from torchprobit.errors import ProbitError

#: The opener of each compressed format, by a pattern for its first bytes.
COMPRESSED: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh[1-9]1AY": bz2.open, b"\xfd7zXZ": lzma.open}
TYPED: dict[str, Callable[[bytes, str | None], Cells]] = {
    ".parquet": typed_formats.read_parquet,
    ".feather": typed_formats.read_feather,
    ".dta": typed_formats.read_stata,
    ".sav": partial(typed_formats.read_by_readstat, "read_sav"),
    ".sas7bdat": partial(typed_formats.read_by_readstat, "read_sas7bdat"),
    ".xpt": partial(typed_formats.read_by_readstat, "read_xport"),
}
SIGNATURES = {
    b"PK\x03\x04": ".zip",
    b"\xd0\xcf\x11\xe0": ".workbook",
    b"PAR1\x15": ".parquet",
    b"ARROW1": ".feather",
    b"<stata_dta>": ".dta",
    b"$FL2": ".sav",
    b"$FL3": ".sav",
    b"HEADER RECORD*": ".xpt",
}
UNREAD = (".rds", ".rdata", ".rda", ".json", ".pdf", ".html", ".docx", ".numbers", ".pkl", ".mat", ".tar", ".7z")
WORKBOOK_PARTS = ("xl/workbook.xml", "xl/workbook.bin", "content.xml")
#: Archives may be nested this deep, which stops one that contains itself.
DEEPEST = 3
Tables = dict[str, Callable[[], Cells]]


@dataclass(frozen=True)
class Formats:
    options: Options
    request: Request

    def tables(self, name: str, raw: bytes, depth: int = 0) -> Tables:
        """A reader for each table, by the name of its sheet or of its file in an archive; a lone one's is empty."""
        path = PurePath(name)
        kind = next((kind for mark, kind in SIGNATURES.items() if raw.startswith(mark)), path.suffix.lower())
        if kind in UNREAD or path.suffix.lower() in UNREAD:
            raise ProbitError(f"{path.suffix} files are not read. Save the table as CSV, Excel, Parquet or Stata.")
        if depth > DEEPEST:
            raise ProbitError("its archives are nested too deeply.")
        if opener := next((opener for mark, opener in COMPRESSED.items() if re.match(mark, raw)), None):
            return self.tables(path.stem, unpacked(opener, raw), depth + 1)
        if kind in (".zip", ".xlsx", ".xlsm", ".ods"):
            archive = zipfile.ZipFile(io.BytesIO(raw))
            require_room(sum(member.file_size for member in archive.infolist()), UNPACKED_SHARE)
            if not set(WORKBOOK_PARTS) & set(archive.namelist()):
                return self._members(archive, depth)
        elif kind in TYPED:
            return {"": partial(TYPED[kind], raw, self.options.encoding)}
        elif kind != ".workbook":
            return {"": self._cleaning(partial(read_delimited, raw, self.options, self.request))}
        sheets = workbooks.sheets(raw, self.request.names, self.options.guess)
        return {sheet: self._cleaning(read) for sheet, read in sheets.items()}

    def _cleaning(self, read: Callable[[], Cells]) -> Callable[[], Cells]:
        return cache(lambda: cleaned(read().trimmed(), self.request)) if self.options.guess else read

    def _members(self, archive: zipfile.ZipFile, depth: int) -> Tables:
        paths = [PurePath(name) for name in archive.namelist() if not name.endswith("/")]
        paths = [path for path in paths if not any(part.startswith((".", "__MACOSX")) for part in path.parts)]
        return {
            "/".join(filter(None, (path.as_posix(), sheet))): read
            for path in paths
            if path.suffix.lower() not in (*UNREAD, ".md") and path.stem.lower() not in ("readme", "license")
            for sheet, read in self.tables(path.name, archive.read(path.as_posix()), depth + 1).items()
        }
