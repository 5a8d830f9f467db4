"""Text as editors and spreadsheets save it."""

import codecs
import re
import unicodedata

# Bytes that are not UTF-8 are read as cp1252, so a file that mixes the two is read too.
_STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_INVISIBLE = dict.fromkeys([0, 0x1A, 0xAD, *range(0x200B, 0x2010), 0x2060, 0xFEFF])
_COLOUR = re.compile(r"\x1b\[[\d;]*m")  # as in text saved from a terminal
# Normalising would make a footnote's raised digit part of the number before it.
_PLAIN = _INVISIBLE | str.maketrans(dict.fromkeys("¹²³⁰⁴⁵⁶⁷⁸⁹①②③", "*") | dict.fromkeys("‐‑‒–—−", "-") | {"’": "'"})


def decode(data: bytes) -> str:
    """UTF-8, UTF-16, UTF-32 or cp1252, with Unix line ends."""
    if wide := _wide_encoding(data):
        text = data.decode(wide, "replace")
    else:
        try:
            text = data.decode("utf-8")
        except UnicodeDecodeError:
            text = data.decode("utf-8", "surrogateescape").translate(_STRAY_BYTES)
    return text.lstrip("\ufeff").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _wide_encoding(data: bytes) -> str | None:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if abs(even - odd) > len(data[:2000]) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def foreign_line(data: bytes) -> int | None:
    """The first line in some other code page. Western words have few accents in a row, and other scripts many."""
    for run in re.finditer(rb"[\x80-\xff]{4,}", b"" if _wide_encoding(data) else data):
        if "\ufffd" in run[0].decode("utf-8", "replace").replace("\ufffd", "", 1):
            return decode(data[: run.start()]).count("\n") + 1
    return None


def tidy(cell: str) -> str:
    """A cell without padding, invisible characters or typographic forms."""
    if cell.isascii() and cell.isprintable():
        return cell.strip()
    return " ".join(unicodedata.normalize("NFKC", _COLOUR.sub("", cell).translate(_PLAIN)).split())


def folded(text: str) -> str:
    """What is compared where case and padding do not count."""
    return " ".join(tidy(text).casefold().split()).rstrip(".")
