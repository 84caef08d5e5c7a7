"""Numbers as people and spreadsheets write them."""

import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from p2p.arrays import Array
from p2p.errors import quoted
from p2p.graph.source import Source

_PLAIN = r"^[+-]?((\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|(?i:nan|inf|infinity))$"
_FLOAT = r"^-?\d+(\.\d+|(\.\d+)?[eE][+-]\d+)$"
_DIGITS = r"^-?\d+$"
_WHOLE = r"^(0|-?[1-9]\d{0,17})$"


def is_number(text: str) -> bool:
    return bool(re.match(_PLAIN, text.replace(",", ".")) or re.fullmatch(r"[+-]?\d{1,3}([., ']\d+)+", text))


def is_text(column: Any) -> bool:
    return pa.types.is_large_string(column.type) or pa.types.is_string(column.type)


def first_true(flags: Any) -> int | None:
    at = pc.index(flags if isinstance(flags, pa.Array) else pa.array(flags), True).as_py()
    return None if at < 0 else at


def whole_numbers(strings: Any) -> Array | None:
    """Return the strings as integers, if each is an integer's one plain spelling."""
    if first_true(pc.invert(pc.match_substring_regex(strings, _WHOLE))) is not None:
        return None
    return strings.cast(pa.int64()).to_numpy()


def as_ids(source: Source, strings: Any) -> Any:
    """Spell whole numbers plainly, if all names are such: tools write 100000 as 100000.0 or 1e+05 too."""
    if source.reading.names == "text" or not len(strings) or not is_number(strings[0].as_py()):
        return strings
    is_float = pc.match_substring_regex(strings, _FLOAT)
    if not pc.any(is_float).as_py() or not pc.all(pc.or_(is_float, pc.match_substring_regex(strings, _DIGITS))).as_py():
        return strings
    floats = strings.filter(is_float)
    values = floats.cast(pa.float64()).to_numpy()
    if not np.isfinite(values).all() or (values % 1).any():
        return strings
    # Spreadsheets and %g round to a few digits, and fill up with an exponent.
    parts = pc.extract_regex(floats, r"\.(?P<decimals>\d+)(?P<letter>[eE])\+(?P<exponent>\d{1,3})$")
    decimals = pc.utf8_length(parts.field("decimals")).to_numpy()
    exponent = pc.utf8_lpad(parts.field("exponent"), 1, "0").cast(pa.int64())
    is_suspect = (decimals >= 4) | pc.equal(parts.field("letter"), "E").to_numpy(zero_copy_only=False)
    if (rounded := first_true((is_suspect & (exponent.to_numpy() > decimals)) | (np.abs(values) >= 2**53))) is not None:
        problem = f"the id {quoted(floats[rounded].as_py())} is a float that may have lost digits"
        raise source.error(None, f"{problem}; save ids as whole numbers or text, or give --names text")
    return pc.replace_with_mask(strings, is_float, pa.array(values.astype(np.int64)).cast(strings.type))


def page_numbers(source: Source, strings: Any, lines: Array, pages: int) -> Array:
    """Read page numbers that count from 1, and return them from 0."""
    bad = first_true(pc.invert(pc.match_substring_regex(strings, r"^\d{1,18}$")))
    if bad is None:
        numbers = strings.cast(pa.int64()).to_numpy()
        bad = first_true((numbers < 1) | (numbers > pages))
    if bad is not None:
        raise source.error(lines[bad], f"{quoted(strings[bad].as_py())} is not a page from 1 to {pages}")
    return (numbers - 1).astype(np.int32)


def parse_numbers(source: Source, strings: Any, lines: Array, what: str, delimiter: str = " ") -> Array:
    """Read a column of numbers, with either decimal mark."""
    if not is_text(strings):
        return np.array(strings.cast(pa.float64(), safe=False))
    written = strings
    strings = _with_decimal_point(source, pc.replace_substring(strings, "\u2212", "-"), lines, delimiter)
    bad = first_true(pc.invert(pc.match_substring_regex(strings, _PLAIN)))
    if bad is not None:
        text = written[bad].as_py()
        problem = f"{quoted(text)} is not a number" if text else "is missing, though other rows have one"
        hint = "; --unweighted ignores weights" if what == "weight" else ""
        raise source.error(lines[bad], f"the {what} {problem}{hint}")
    return pc.utf8_ltrim(strings, "+").cast(pa.float64()).to_numpy(zero_copy_only=False, writable=True)


def parse_weights(source: Source, strings: Any, lines: Array, delimiter: str = " ") -> Array:
    return check_amounts(source, parse_numbers(source, strings, lines, "weight", delimiter), lines, "weight")


def check_amounts(source: Source, values: Array, lines: Array | None, what: str) -> Array:
    """Refuse negative and non-finite values. With no `lines`, name the entry's position."""
    is_signed = what == "weight" and source.reading.is_mixing_matrix
    bad = first_true(~(np.isfinite(values) & (is_signed | (values >= 0))))
    if bad is not None:
        hint = "; --unweighted ignores weights" if what == "weight" and not is_signed else ""
        hint = source.reading.ways_with_negative_weights() if hint and -np.inf < values[bad] < 0 else hint
        absent = "missing or " if lines is None and np.isnan(values[bad]) else ""
        subject = f"the {what}" if lines is not None else f"the {what} of link {bad + 1}"
        problem = (
            f"{subject} is {absent}{values[bad]:g}, but must be finite{'' if is_signed else ' and not negative'}{hint}"
        )
        raise source.error(None if lines is None else lines[bad], problem)
    return values


def _with_decimal_point(source: Source, strings: Any, lines: Array, delimiter: str) -> Any:
    def matching(pattern: str) -> Any:
        return pc.match_substring_regex(strings, pattern)

    if first_true(matching("[, '\u202f]" if delimiter != ";" else "[,. '\u202f]")) is None and (
        source.reading.decimal != "comma"
    ):
        return strings
    grouped = {mark: matching(rf"^[+-]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([^{mark}\d]\d+)?$") for mark in ".,"}
    decimal = {"point": ".", "comma": ","}.get(source.reading.decimal)
    if decimal is None:
        unclear = matching(r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$")
        # A mark is decimal where it comes last and does not group thousands.
        proof = {
            mark: pc.and_not(pc.or_(pc.and_not(matching(rf"[{mark}][^.,]*$"), grouped[mark]), grouped[other]), unclear)
            for mark, other in (".,", ",.")
        }
        points, commas = first_true(proof["."]), first_true(proof[","])
        doubt = first_true(unclear)
        if points is not None and commas is not None:
            raise source.error(lines[max(points, commas)], "the column mixes decimal points and decimal commas")
        if points is None and commas is None and doubt is not None:
            raise source.error(
                lines[doubt],
                f"{quoted(strings[doubt].as_py())} may be thousands or a fraction; "
                "give --decimal point or --decimal comma",
            )
        decimal = "." if commas is None else ","
    thousands = "," if decimal == "." else "."
    strings = pc.if_else(grouped[thousands], pc.replace_substring(strings, thousands, ""), strings)
    spaced = matching("^[+-]?\\d{1,3}([ '\u202f]\\d{3})+([.,]\\d+)?$")
    strings = pc.if_else(spaced, pc.replace_substring_regex(strings, "[ '\u202f]", ""), strings)
    return pc.replace_substring(strings, decimal, ".")
