"""Quality flags and masks: which readings a table itself calls bad."""

import re
import unicodedata
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from pgd.data.archives.conventions import text
from pgd.data.tables.columns import Columns, role_in_table
from pgd.data.tables.headings import without_unit
from pgd.data.tables.numbers import is_number
from pgd.data.tables.table import Table, tidy
from pgd.errors import PgdError, counted, listed

Good = str | float | Sequence[str | float] | None
MARK = r"(?:qc|qa|qf|qartod|flags?|quality|qual|validity|status|qflag|q(?=[ _.-]))"
MARKS = rf"{MARK}(?:[ _.-]?(?:{MARK}|code|level|control|ind(?:ex|icator)|agg(?:regate)?|result|\d+))*"
FLAG = re.compile(rf"(?i)(?:(?P<before>.+?)[ _.-]?)??(?:{MARKS}|(?<=[ _.-])q)|{MARKS}[ _.-](?P<after>.+)")
OF_THE_ROW = re.compile(r"(?i)data|obs(ervation)?|value|reading|measurement|result|sensor|pos(ition)?|primary|juld")
SAYS_GOOD = re.compile(r"(?i)(is[ _]?|qc[ _]?)?(valid|good|ok|pass(ed)?)|vtkvalidpointmask")
SAYS_BAD = re.compile(r"(?i)(is[ _]?|qc[ _]?)?(invalid|bad|suspect|flagged|outlier|rejected|fail(ed)?)")
GOOD = re.compile(
    r"(probably )?(good|ok(ay)?|pass(ed)?|(un)?validated|valid|accept(ed|able)|approved|verified|correct|fine|best|"
    r"excellent|normal|provisional|preliminary|unchecked|not (evaluated|checked)|no qc( performed)?|)"
)
BAD = re.compile(
    r"(probably |potentially correctable )?(bad|fail(ed|ure)?|suspect|suspicious|invalid|not valid|not ok|"
    r"reject(ed)?|error|erroneous|missing|no|questionable|doubtful|dubious|spike|poor|worst|fault(y)?|wrong|outlier)"
)
MOST_VERDICTS = 20  # distinct words looked at in a column: bounds the time that a column of free text takes
YES = {"1", "true", "t", "yes", "y"}
NO = {"0", "false", "f", "no", "n"}
IOC_GOOD = {"1", "2"}  # on the scale that Argo, OceanSITES, SeaDataNet and QARTOD share
IOC_BAD = {"3", "4", "9"}


def find_flags(table: Table, cells: pd.DataFrame, columns: Columns, search: bool) -> dict[int, list[int]]:
    """Each column of flags, with the columns of values that it speaks of. Flags of other quantities are left out."""
    values, taken = list(columns.values.values()), columns.used()
    flags = dict.fromkeys([*columns.flags, *(at for role, at in columns.roles.items() if role == "mask")], values)
    if not search:
        return flags
    subjects = {name.lower(): at for name, at in columns.values.items()}
    subjects |= {without_unit(table.headings[at])[0].lower(): at for at in values}
    others = [name.lower() for name in table.headings if not FLAG.fullmatch(without_unit(name)[0])]
    for at, heading in enumerate(table.headings):
        name = without_unit(heading)[0]
        match = FLAG.fullmatch(name)
        subject = (match["before"] or match["after"] or "").lower() if match else None
        if at in taken:
            continue
        if subject in subjects:
            flags[at] = [subjects[subject]]
        elif (match or "flag_meanings" in table.attrs.get(at, {})) and (owners := _owners(table, values, heading)):
            flags[at] = owners
        elif subject is None:
            before, _, last = name.rpartition("_")
            if SAYS_GOOD.fullmatch(name) or SAYS_BAD.fullmatch(name) or _holds_verdicts(cells[at]):
                flags[at] = values
            elif before.lower() in subjects and (SAYS_GOOD.fullmatch(last) or SAYS_BAD.fullmatch(last)):
                flags[at] = [subjects[before.lower()]]
        elif not subject or OF_THE_ROW.fullmatch(subject) or role_in_table(subject) in ("x", "y", "time"):
            flags[at] = values
        elif len(values) == 1 and re.search(r"(?i)qc|qartod", name) and not any(subject in other for other in others):
            flags[at] = values  # the table has no other quantity that it could speak of
    return flags


def _holds_verdicts(column: pd.Series) -> bool:
    """Whether it says good of some rows and bad of the others, whatever its heading."""
    kinds = [] if column.dtype.kind in "biufM" else column.dropna().unique()
    words = {_plain(tidy(kind)) for kind in kinds[:MOST_VERDICTS]} - {"", "no"}
    good, bad = ({word for word in words if pattern.fullmatch(word)} for pattern in (GOOD, BAD))
    return bool(good and bad) and words == good | bad


def _owners(table: Table, values: list[int], name: str) -> list[int]:
    return [at for at in values if name in text(table.attrs.get(at, {}), "ancillary_variables").split()]


def parse_good(good: Good) -> set[str] | None:
    """The user's `--good`. `blank` stands for an empty cell, and `all` keeps every reading."""
    if good is None:
        return None
    items = good.split(",") if isinstance(good, str) else np.ravel(np.asarray(good, object))
    return {"" if (word := _plain(tidy(item))) == "blank" else word for item in items}


def flagged(table: Table, at: int, flags: pd.Categorical, values: np.ndarray, good: set[str] | None) -> np.ndarray:
    """The rows that the column `at` calls bad. `values` is `(row, column)`, with NaN where there is no reading."""
    name, read = table.headings[at], np.isfinite(values).any(1)
    counts = np.bincount(flags.codes[read], minlength=len(flags.categories))
    kinds = {int(code): _plain(flags.categories[code]) for code in np.argsort(-counts, kind="stable") if counts[code]}
    meanings = _meanings(table.attrs.get(at, {}))
    if good is not None:
        bad = [code for code, kind in kinds.items() if not good & {"all", kind, meanings.get(kind)}]
    elif (clear := _clearly_bad(name, [meanings.get(kind, kind) for kind in kinds.values()])) is not None:
        bad = [code for code, is_bad in zip(kinds, clear, strict=True) if is_bad]
    else:
        # Programs differ on which value of a mask is the good one, but the bad rows may show by holding only zeros.
        others = np.bincount(flags.codes[np.nan_to_num(values).any(1)], minlength=len(counts))
        bad = [code for code in kinds if not others[code]]
        if not 0 < len(bad) < len(kinds):
            raise PgdError(_refusal(table, name, {kind or "blank": counts[code] for code, kind in kinds.items()}))
    return read & np.isin(flags.codes, bad)


def _clearly_bad(name: str, kinds: list[str]) -> list[bool] | None:
    """For each kind of flag, the commonest first, whether it is bad. None where that is not clear."""
    heading, words = without_unit(name)[0], [re.sub(r" (data|value|quality)$", "", kind) for kind in kinds]
    stated, said = set(words) - {""}, re.sub(r"(?i)^(?!no[nt]?_).+(?<!_not)_", "", heading)  # the valid of tas_valid
    if stated <= YES | NO and (SAYS_GOOD.fullmatch(said) or SAYS_BAD.fullmatch(said)):
        return [word in (NO if SAYS_GOOD.fullmatch(said) else YES) for word in words]
    bad = [BAD.fullmatch(word) is not None and kind != "no" for word, kind in zip(words, kinds, strict=True)]
    if all(is_bad or GOOD.fullmatch(word) for word, is_bad in zip(words, bad, strict=True)):
        return bad
    # Where a column is called a quality or a level, a higher number is as often the better one.
    is_ioc = re.search(r"(?i)qc|qartod|flag", heading) and "level" not in heading.lower()
    if is_ioc and words[0] == "1" and stated <= IOC_GOOD | IOC_BAD and stated & {"4", "9"}:
        return [word in IOC_BAD for word in words]
    describes = "status" in heading.lower() and not any(bad) and not any(map(is_number, words))  # as `moored` does
    return [False] * len(kinds) if len(kinds) < 2 or describes else None


def _refusal(table: Table, name: str, counts: dict[str, int]) -> str:
    kinds = listed([f"{kind} in {counted(count, 'row')}" for kind, count in counts.items()], 6)
    masks = ", give the bad rows' value as --missing," if role_in_table(name) == "mask" else ","
    return (
        f"{table.source}: the column {name} flags some readings ({kinds}), and programs differ on which are bad. "
        f"Name the good ones, as in --good {next(iter(counts))}{masks} or keep them all with --good all."
    )


def _meanings(attrs: Mapping) -> dict[str, str]:
    codes = attrs.get("flag_values", [])
    codes = re.findall(r"[^\s,]+", codes) if isinstance(codes, str) else np.ravel(codes)
    words = text(attrs, "flag_meanings").split()
    return {_plain(tidy(code)): _plain(word) for code, word in zip(codes, words, strict=False)}


def _plain(flag: str) -> str:
    """`04` and `4.0` are `4`, and `Probably_Good` is `probably good`."""
    flag = unicodedata.normalize("NFKC", flag)
    if re.fullmatch(r"'?\d+([.,]0*)?", flag):
        return str(int(re.split("[.,]", flag.lstrip("'"))[0]))
    return "" if flag.lower() in ("nan", "na", "n/a", "-", "null") else flag.lower().replace("_", " ").strip(" .")
