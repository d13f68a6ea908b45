"""From bytes in any usual encoding to UTF-8."""

import codecs
import re
from collections.abc import Collection
from contextlib import suppress

import charset_normalizer
import pyarrow as pa

from torchprobit.data.reading.request import Options, Request
from torchprobit.errors import ProbitError
from torchprobit.options import option

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
LATIN_PAGES = ["cp1252", "cp1250", "cp1254", "cp1257", "cp850", "mac_roman"]
OTHER_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp949", "cp950"]
#: What Windows' western code page makes of each byte that UTF-8 could not read.
WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
#: The encoding is judged from this many of the first bytes.
SAMPLE_BYTES = 2**16


def as_utf8(raw: bytes, options: Options, request: Request) -> tuple[bytes, list[str]]:
    """The text, and a note if its code page was a guess. The expected names help to make one."""
    marked = next((name for mark, name in MARKS.items() if raw.startswith(mark)), None)
    head = raw[:200]
    encoding, fitted = options.encoding or marked, request.fitted and request.fitted.encoding
    if encoding is None and not options.guess:
        encoding = fitted or "utf-8"
    if encoding is None and head.count(0) > len(head) / 8:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    notes = []
    if encoding is not None:
        raw = _decoded(raw, encoding).encode()
    elif not _is_utf8(raw):
        page = fitted if fitted and not fitted.lower().startswith("utf") else _code_page(raw, request.names)
        # A file that two programs wrote to may be partly UTF-8.
        text = raw.decode(errors="surrogateescape").translate(WESTERN) if page == "cp1252" else _decoded(raw, page)
        raw = text.encode()
        notes = [
            f"The file is not UTF-8, and is read as {page}. For another code page, give {option('data.encoding')}."
        ]
    if b"\0" in raw[:SAMPLE_BYTES].rstrip(b"\0"):
        raise ProbitError("it has NUL bytes, so it is neither text nor in a format that is known here.")
    return raw.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a\0"), notes


def _is_utf8(raw: bytes) -> bool:
    with suppress(pa.ArrowInvalid):
        return raw.isascii() or bool(len(pa.array([raw], pa.large_binary()).cast(pa.large_string())))
    return False


def _decoded(raw: bytes, encoding: str) -> str:
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ProbitError(
            f"line {line} is not {encoding} text. Name its code page, as in {option('data.encoding', 'cp1252')}."
        ) from error


def _code_page(raw: bytes, hints: Collection[str]) -> str:
    """Guess the code page. A wrong guess among single-byte pages misspells some labels, but keeps them apart."""
    sample = raw[:SAMPLE_BYTES].rpartition(b"\n")[0] or raw
    if names := [name for name in hints if not name.isascii()]:
        for page in LATIN_PAGES + OTHER_PAGES:
            if all(name in sample.decode(page, "replace") for name in names):
                return page
    # Latin scripts have accented letters here and there; the others have whole words beyond ASCII.
    words = re.findall(rb"[A-Za-z\x80-\xff]*[\x80-\xff][A-Za-z\x80-\xff]*", sample)
    foreign = [word for word in words if len(word) > 2 and 2 * len(re.findall(rb"[A-Za-z]", word)) < len(word)]
    if 2 * len(foreign) > len(words):
        best = charset_normalizer.from_bytes(b" ".join(words), cp_isolation=OTHER_PAGES).best()
        return best.encoding if best else "cp1252"
    return "cp1252"
