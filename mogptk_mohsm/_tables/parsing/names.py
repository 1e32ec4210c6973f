"""Tell what a column's name suggests about its role.

The column's values decide the role, and its name only breaks a tie.
"""

import re

# This matches a whole name for a time, with an optional unit, such as "t" or "Time (s)".
TIME_NAME = re.compile(
    r"(?i)(?:t|x|ts|(?:date|time|timestamp|datetime|epoch|unix|year|month|week|day|hour|minute"
    r"|second|sample|step)s?)(?:[ _]?[(\[].*|[ _](?:s|ms|h|min|sec|utc|time|index))?"
)
# Anywhere in a name, these fragments suggest that numbers such as 202301 are dates.
DATE_HINT = re.compile(r"(?i)dat|day|time|month|period|yy|fecha|zeit|stamp")
# These words name a station's coordinates.
COORDINATE_NAME = re.compile(r"(?i)(?<![a-z])(lat(itude)?|lon(gitude)?|elev(ation)?|altitude)\b")
# The column that counts the rows has this name. It is the time of a table that has no other.
ROW_NUMBER = "row number"


def words(name: str) -> list[str]:
    """Return the lower-case words of a name, split at punctuation, digits and camel case."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return re.findall(r"[^\W_\d]+", spaced.lower())


def ends_in(name: str, endings: str) -> bool:
    """Return whether the last word of a name is one of the space-separated `endings`."""
    name_words = words(name)
    return bool(name_words) and name_words[-1] in endings.split()


def is_key_name(name: str) -> bool:
    """Return whether a name suits a column that says which series a row belongs to."""
    return ends_in(
        name,
        "channel variable series name sensor station stn site symbol ticker signal id device band "
        "filter entity field parameter element tag node location key",
    )


def is_identifier_name(name: str) -> bool:
    return is_key_name(name) or ends_in(name, "code serial zip uid")


def is_counter_name(name: str) -> bool:
    return name == "#" or ends_in(name, "no nr num n record rec row index idx seq line id sample")


def is_flag_name(name: str) -> bool:
    """Return whether any word of a name suggests a quality flag."""
    flag_words = {"qc", "qf", "qa", "qn", "flag", "flags", "quality", "status", "cd", "valid"}
    return not flag_words.isdisjoint(words(name))


def is_category_name(name: str) -> bool:
    return ends_in(name, "type class category kind code mode state")


def is_error_name(name: str) -> bool:
    """Return whether a name suggests error bars, as "sigma" and "flux_err" do."""
    return bool(re.fullmatch(r"(?i)err(or)?|unc(ertainty)?|sigma", name) or error_bar_of(name))


def error_bar_of(name: str) -> str | None:
    """Return the name whose error bars this name suggests, such as "mag" for "magerr", or None."""
    error_word = r"(?:err|errs|error|unc|uncertainty|sigma)"
    match = re.fullmatch(rf"(?i)(.+?)[ _.-]?{error_word}|(?:e|{error_word})[ _.-](.+)", name)
    if match is None:
        return None
    return match[1] or match[2]
