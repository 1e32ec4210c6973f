"""Keep a spreadsheet from running the text of a written cell as a formula."""

import csv
import io
import re

from ..parsing.values import is_number

# A spreadsheet starts a formula at these signs, and an East Asian one at their wide forms too.
_FORMULA_START = re.compile(r"\s*(?:[=@＝＠]|(?P<sign>[-+－＋]))")
# After a sign, words alone can neither call a function nor name another sheet or program.
_PLAIN_TEXT = re.compile(r"[\w\s.,/%°+-]*")
# Such a word still names a cell, in the style of A1 or of R1C1.
_CELL_REFERENCE = re.compile(r"(?i)(?<!\w)(?:[a-z]{1,3}\d+|r\d*c\d*)(?!\w)")
# This is a sum or a quotient, of numbers or of named ranges, such as -1+2 or -price/count.
_ARITHMETIC = re.compile(r"[\w.%]\s*[-+/][-+\s]*[\w.]")
# This matches a number with a unit, such as "-5 m/s", which is no valid formula.
_QUANTITY = re.compile(r"[\d.,]+ ?(?![eE][-+]?\d)(?:°|[^\W\d])[\w°/]*")


def _is_formula(text: str) -> bool:
    """Return whether a spreadsheet would compute something from this text."""
    start = _FORMULA_START.match(text)
    if start is None or is_number(text.strip()):
        return False
    rest = text[start.end() :].strip()
    if not (start["sign"] and _PLAIN_TEXT.fullmatch(rest)):
        return True
    if _QUANTITY.fullmatch(rest):
        return False
    return bool(_CELL_REFERENCE.search(rest) or _ARITHMETIC.search(rest))


def escape_formula(cell: object) -> object:
    """Return the cell, with a leading apostrophe if a spreadsheet would run it as a formula."""
    return f"'{cell}" if isinstance(cell, str) and _is_formula(cell) else cell


def escape_header(header: str, separator: str) -> str:
    """Return the text above a file's data, rewritten only if it has formulas to escape."""
    rows = list(csv.reader(io.StringIO(header), delimiter=separator))
    # A ruled line, such as "=====", is no reason to rewrite the header.
    cells = (cell for row in rows for cell in row if cell.strip("-=+ "))
    if all(escape_formula(cell) == cell for cell in cells):
        return header
    escaped = io.StringIO()
    writer = csv.writer(escaped, delimiter=separator, lineterminator="\n")
    writer.writerows(map(escape_formula, row) for row in rows)
    return escaped.getvalue()
