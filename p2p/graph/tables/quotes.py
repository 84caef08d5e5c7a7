"""Whether quotes enclose fields, as in CSV, or are just text, as in most files with tabs."""

import re

BLANKS, QUOTE = " ", '"'
IF_IN_NAMES = "If quotes are part of names, give --quotes text"
STRAY_QUOTE = f"a quote here may enclose no field. {IF_IN_NAMES}; else --quotes csv"


def first_stray_quote(text: bytes, delimiter: str) -> int | None:
    """Return the line, from 0, of a field that starts with a quote, but that no writer of CSV would make."""
    if QUOTE.encode() not in text:
        return None
    ends = re.escape(" \t" if delimiter == BLANKS else delimiter).encode() + rb"\n"
    tidy_fields = re.compile(
        rb'(?m)(?:^ *[#%%].*\n| *"(?:[^"\n]|"")*+" *[%s]|(?! *")[^%s]*[%s])*+' % (ends, ends, ends)
    )
    quoted_field = re.compile(rb' *"(?:[^"]|"")*+"( *[%s])?' % ends)
    at = 0
    while (tidy := tidy_fields.match(text, at)) and (at := tidy.end()) < len(text):
        field = quoted_field.match(text, at)
        if field and field[0].endswith(b'\\"'):
            # R escapes quotes with a backslash.
            return None
        lines = text[text.rfind(b"\n", 0, at) + 1 : text.find(b"\n", field.end() - 1) if field else -1].split(b"\n")
        swallows_rows = delimiter == "\t" and len(lines) > 1 and _are_whole_rows(lines)
        if swallows_rows or (field and not field[1]):
            return text.count(b"\n", 0, at)
        if not field:
            return None
        at = field.end()
    return None


def _are_whole_rows(lines: list[bytes]) -> bool:
    tabs = {line.count(b"\t") for line in lines if line.strip()}
    return len(tabs) == 1 and 0 not in tabs


def are_quotes_text(head: bytes, delimiter: str) -> bool:
    """They are if one is astray and the lines split evenly without them, unless the first is all in quotes."""
    if first_stray_quote(head, delimiter) is None:
        return False
    lines = re.findall(rb"(?m)^[^#%\n].*", head) or [b""]
    rows = [line.split(None if delimiter == BLANKS else delimiter.encode()) for line in lines]
    quotes_all = all(re.fullmatch(rb'"[^"]*"', field) for field in rows[0])
    return len(set(map(len, rows))) == 1 and len(rows[0]) > 1 and not quotes_all
