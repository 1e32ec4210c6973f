"""What a column's name hints at. The data decide: a name only breaks a tie."""

import re

TIME_NAME = re.compile(
    r"(?i)(?:t|x|ts|(?:date|time|timestamp|datetime|epoch|unix|year|month|week|day|hour|minute"
    r"|second|sample|step)s?)(?:[ _]?[(\[].*|[ _](?:s|ms|h|min|sec|utc|time|index))?"
)
DATE_HINT = re.compile(r"(?i)dat|day|time|month|period|yy|fecha|zeit|stamp")
PLACE_NAME = re.compile(r"(?i)(?<![a-z])(lat(itude)?|lon(gitude)?|elev(ation)?|altitude)\b")
ROW_NUMBER = "row number"


def words(name: str) -> list[str]:
    return re.findall(r"[^\W_\d]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _ends_in(name: str, endings: str) -> bool:
    return any(word in endings.split() for word in words(name)[-1:])


def is_key_name(name: str) -> bool:
    return _ends_in(
        name,
        "channel variable series name sensor station stn site symbol ticker signal id device band "
        "filter entity field parameter element tag node location key",
    )


def is_identifier_name(name: str) -> bool:
    return is_key_name(name) or _ends_in(name, "code serial zip uid")


def is_counter_name(name: str) -> bool:
    return name == "#" or _ends_in(name, "no nr num n record rec row index idx seq line id sample")


def is_flag_name(name: str) -> bool:
    return bool(
        {"qc", "qf", "qa", "qn", "flag", "flags", "quality", "status", "cd", "valid"}
        & set(words(name))
    )


def is_category_name(name: str) -> bool:
    return _ends_in(name, "type class category kind code mode state")


def is_error_name(name: str) -> bool:
    return bool(re.fullmatch(r"(?i)err(or)?|unc(ertainty)?|sigma", name) or error_bar_of(name))


def error_bar_of(name: str) -> str | None:
    """The name of the column whose error bars this one would hold: `mag` for `magerr`."""
    marks = r"(?:err|errs|error|unc|uncertainty|sigma)"
    found = re.fullmatch(rf"(?i)(.+?)[ _.-]?{marks}|(?:e|{marks})[ _.-](.+)", name)
    return found and (found[1] or found[2])
