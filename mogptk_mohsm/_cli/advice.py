"""This module rewrites the library's advice for the shell, where there are only flags."""

import re
from dataclasses import fields

from .._tables.options import Options

# Each of these arguments has a flag of the same name.
_ARGUMENTS = "|".join(
    [field.name for field in fields(Options)]
    + ["freq", "effort", "seasons", "quantiles", "tz", "max_gap", "seed", "bounds"]
)
# The user's own names stand in quotes, and are never rewritten. An apostrophe opens no quote.
_QUOTED = r"(?<![\w=])'[^']*'(?!\w)"

# These are patterns with their replacements, in the order in which they apply.
_REWRITES = [
    (r"^(fit|condition)\(\) set aside", "The model leaves out"),
    (r"(fit\(robust=False\)|robust=False)", "mohsm fit --no-robust"),
    (r"dayfirst=False", "--no-dayfirst"),
    (r"dayfirst=True", "--dayfirst"),
    (r"\b(na_values|error_bars)=False", r"\1= without a list"),
    (r"kinds=\{(.*?): '(\w+)'\}", r"--kind \1 \2"),
    (r"unless you state other kinds", "unless you pass --kind or --no-kinds"),
    (r"state the channel's kind as 'plain'", "fit with --kind NAME plain"),
    (r"^kinds(:| need)", r"--kind\1"),
    (r"^the bounds of channel", "--bounds: the bounds of channel"),
    (r"^the kind of", "--kind: the kind of"),
    (r"with None for no bound", "with none for no bound"),
    (r"^the horizon must", "--ahead must"),
    (r"^([PQ]) must", r"-\1 must"),
    (r"as in \[0\.1, 0\.5, 0\.9\]", "as in 0.1 0.5 0.9"),
    (r"read_table\(covariates=\)", "--covariates"),
    (r", beside the times to predict at, or as forecast\(covariates=\)", ""),
    (r" Give the model inference=\S+ to prevent that\.", ""),
    (r" More noise or jitter, or inference=\S+ would avoid that", ""),
    (r" condition\(rows, append=True\) adds rows without screening them", ""),
    (r"is not a file from mogptk_mohsm\.save", "is not a model from mohsm fit"),
    (r"; mogptk\.LoadModel opens what model\.save\(\) wrote", "; only Python opens a pickle"),
    (r"\b(fit|update)\(\)", r"mohsm \1"),
    (rf"^({_ARGUMENTS})(?=:| must | needs? | would )", r"\1="),
]
# Only a fit prints the flagged readings, and only an update writes them to a file.
_WHERE_FLAGS_ARE = {"fit": "The table at the end", "update": "The file of flags"}


def _outside_quotes(pattern: str, replacement: str, text: str) -> str:
    """Return the text with each match replaced, unless it begins inside a quoted name."""
    quotes = [range(match.start() + 1, match.end()) for match in re.finditer(_QUOTED, text)]

    def replaced(match: re.Match[str]) -> str:
        is_quoted = any(match.start() in quote for quote in quotes)
        return match[0] if is_quoted else match.expand(replacement)

    return re.sub(pattern, replaced, text)


def _with_flags(text: str) -> str:
    """Return the text with a flag for each keyword argument, followed by its value if any."""
    for name in _ARGUMENTS.split("|"):
        flag = "--" + name.replace("_", "-")
        text = _outside_quotes(rf"\b{name}=(?=['\w])", f"{flag} ", text)
        text = _outside_quotes(rf"\b{name}=", flag, text)
    return text


def for_the_shell(message: object, command: str | None = None) -> str:
    """Return a message of the library on one line, in the terms of this subcommand."""
    text = " ".join(str(message).split())
    if place := _WHERE_FLAGS_ARE.get(command or ""):
        text = text.replace(". model.outliers()", f". {place}")
        text = text.replace("model.outliers()", place.lower())
    else:
        text = text.replace("model.outliers() lists them, and ", "")
        text = text.replace(", and model.outliers() lists it", "")
    for pattern, replacement in _REWRITES:
        text = _outside_quotes(pattern, replacement, text)
    return _with_flags(text)
