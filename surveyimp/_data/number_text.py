"""What text can stand for a number, or for the lack of an answer."""

from __future__ import annotations

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from surveyimp._base.types import Array

LARGEST_EXACT_INTEGER = 2**53

ERROR_CELL = r"#(?:DIV/0!|VALUE!|REF!|NAME\?|NUM!)"
# What programs write for a missing number.
MISSING_NUMBER = rf"\.[A-Za-z_]?|(?i:n/?a|nan|null)|<NA>|#N/A|#NULL!|\\N|{ERROR_CELL}"
# What people type in place of an answer, which only they can confirm.
_GAP_SIGN = r"[-\x{2013}\x{2014}?]+|\.{2,}|NaT|(?i:n\. ?[ad]\.?|k\. ?a\.?)"
_GAP_WORD = r"(?i:d[./]?k\.?|dk/.*|rf|missing|refused|no answer|do(?:n['\x{2019}]?t| not) know)"

SIGN = "[-+\u2212]?"
_GROUPING = {".": ",\xa0\u202f'\u2019", ",": ".\xa0\u202f'\u2019 "}
NUMBERS = {
    mark: rf"{SIGN}(?:(?:[0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    rf"|(?i:inf|infinity)|[1-9][0-9]{{0,2}}(?:[{between}][0-9]{{3}})+(?:[{mark}][0-9]+)?)"
    for mark, between in _GROUPING.items()
}


def matches(texts: pa.Array, pattern: str) -> Array:
    """Which texts match the pattern from start to end."""
    return pc.match_substring_regex(texts, f"^(?:{pattern})$").to_numpy(zero_copy_only=False)


def all_match(texts: pa.Array, pattern: str) -> bool:
    """Whether there are texts, and each matches. The first few settle most columns."""
    if not len(texts) or not matches(texts[:20], pattern).all():
        return False
    return len(texts) <= 20 or bool(matches(texts[20:], pattern).all())


def gap_marks(levels: pa.Array) -> list[str]:
    """The distinct texts that may well stand for a gap. Among words, 'Refused' is a category."""
    marks = matches(levels, f"{MISSING_NUMBER}|{_GAP_SIGN}|{_GAP_WORD}")
    if not marks.any():
        return []
    found, others = levels.filter(pa.array(marks)), levels.filter(pa.array(~marks))
    if len(others) and matches(others, "|".join(NUMBERS.values())).all():
        return found.to_pylist()
    found = found.filter(pa.array(~matches(found, _GAP_WORD))).to_pylist()
    if "+" in others[:20].to_pylist():
        found = [text for text in found if text.strip("-")]
    # Namibia and North America
    is_places = matches(others, "[A-Z]{2}").all() and not matches(others, "NO|SI|JA").all()
    return [text for text in found if not (text == "NA" and is_places)]


def plain_digits(texts: pa.Array, decimal: str) -> pa.Array:
    """Texts that match ``NUMBERS[decimal]``, with a decimal point and no thousands marks."""
    if matches(texts, "[-+0-9eE.]*" if decimal == "." else "[-+0-9eE]*").all():
        return texts
    texts = pc.replace_substring_regex(texts, f"[{_GROUPING[decimal]}]", "")
    return pc.replace_substring(pc.replace_substring(texts, ",", "."), "\u2212", "-")


def as_numbers(column: pd.Series, decimal: str | None) -> pd.Series | None:
    """A column of text as floats, or None if any value would be a guess.

    `decimal` is the mark that the column's file used, if that is known.
    """
    codes, levels = pd.factorize(column)
    texts = pc.utf8_trim_whitespace(pa.array([str(level) for level in levels], pa.string()))
    if not len(texts) or not matches(texts, NUMBERS[decimal or "."]).all():
        return None
    marked = texts.filter(pc.match_substring_regex(texts, "[.,]"))
    may_be_thousands = len(marked) and matches(marked, r"-?[1-9]\d{0,2}[.,]\d{3}").all()
    if (may_be_thousands and decimal is None) or matches(texts, "0[0-9]+").any():
        return None
    numbers = plain_digits(texts, decimal or ".").cast(pa.float64()).to_numpy()
    merges = len(pd.unique(numbers)) < len(pc.unique(texts))
    if merges or (np.abs(numbers) >= LARGEST_EXACT_INTEGER).any():
        return None
    return pd.Series(np.append(numbers, np.nan)[codes], column.index, name=column.name)
