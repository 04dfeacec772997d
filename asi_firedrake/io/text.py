"""The one place where bytes become text."""

import codecs
import re

from .files import PathLike, file_error, read_bytes

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL_CHARACTER = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")


def read_text(path: PathLike, *, encoding: str | None = None, lenient: bool = False) -> str:
    """Return a file's text, without byte-order marks and with ``\\n`` line ends.

    A byte-order mark decides the encoding; then ``encoding``; then the zero bytes of UTF-16;
    otherwise it is UTF-8. With ``lenient``, bytes that are not UTF-8 become U+FFFD: that suits
    files of numbers, where the code page of a title changes nothing.
    """
    data = read_bytes(path)
    declared = _marked_encoding(data) or encoding or _unmarked_utf16(data)
    codec = declared or "utf-8"
    try:
        text = data.decode(codec, "replace" if lenient and not declared else "strict")
    except UnicodeDecodeError as error:
        before = _unify_line_ends(data[: error.start].decode(codec, "replace"))
        raise file_error(
            path,
            f"byte 0x{data[error.start]:02x} is not valid {codec}; save the file as UTF-8, or set "
            'encoding (such as "cp1252")',
            before.count("\n") + 1,
        ) from error
    except (LookupError, TypeError, ValueError) as error:
        raise file_error(path, f"encoding {encoding!r} is not a known text encoding") from error
    # Joined files keep their marks in the middle, and DOS tools end a file with Ctrl-Z.
    text = _unify_line_ends(text).replace("\ufeff", "").rstrip("\x1a")
    if control := _CONTROL_CHARACTER.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise file_error(path, "holds binary data where text is expected", line)
    return text


def text_preview(head: bytes) -> str | None:
    """Decode the first bytes of a file, or return None if they are not text."""
    text = head.decode(_marked_encoding(head) or _unmarked_utf16(head) or "utf-8", "replace")
    if _CONTROL_CHARACTER.search(text):
        return None
    return _unify_line_ends(text).replace("\ufeff", "")


def _marked_encoding(data: bytes) -> str | None:
    return next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)


def _unmarked_utf16(data: bytes) -> str | None:
    """Recognise mostly-ASCII UTF-16, in which every other byte is zero."""
    even, odd = data[0:4096:2], data[1:4096:2]
    for high, low, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > 0.7 * len(high) and low.count(0) < 0.05 * len(low):
            return name
    return None


def _unify_line_ends(text: str) -> str:
    return re.sub("\r\r\n|\r\n|\r", "\n", text) if "\r" in text else text
