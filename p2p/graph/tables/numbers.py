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
_WHOLE = r"^(0|-?[1-9]\d{0,17})$"


def is_number(text: str) -> bool:
    return bool(re.match(_PLAIN, text.replace(",", ".")) or re.fullmatch(r"[+-]?\d{1,3}([., ']\d+)+", text))


def first_true(flags: Any) -> int | None:
    at = pc.index(flags if isinstance(flags, pa.Array) else pa.array(flags), True).as_py()
    return None if at < 0 else at


def whole_numbers(strings: Any) -> Array | None:
    """Return the strings as integers, if each is an integer's one plain spelling."""
    if first_true(pc.invert(pc.match_substring_regex(strings, _WHOLE))) is not None:
        return None
    return strings.cast(pa.int64()).to_numpy()


def as_ids(strings: Any) -> Any:
    """A data frame writes a whole column of ids as 1.0, 2.0 once one value was missing."""
    pattern = r"^(\d+)\.0+$"
    if (
        len(strings)
        and re.match(pattern, strings[0].as_py())
        and pc.all(pc.match_substring_regex(strings, pattern)).as_py()
    ):
        return pc.replace_substring_regex(strings, pattern, r"\1")
    return strings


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
    bad = first_true(~(np.isfinite(values) & (values >= 0)))
    if bad is not None:
        hint = "; --unweighted ignores weights" if what == "weight" else ""
        absent = "missing or " if lines is None and np.isnan(values[bad]) else ""
        subject = f"the {what}" if lines is not None else f"the {what} of link {bad + 1}"
        problem = f"{subject} is {absent}{values[bad]:g}, but must be finite and not negative{hint}"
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
