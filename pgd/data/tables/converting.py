"""Readings in other units than the prior's."""

from collections.abc import Mapping

import pandas as pd

from pgd.data.tables.rows import Rows
from pgd.data.tables.table import Table, combinations
from pgd.data.units import SAME, Conversion, conversion, is_known, is_stated
from pgd.errors import require


def in_prior_units(rows: Rows, frame: pd.DataFrame, units: Mapping[str, str]) -> pd.DataFrame:
    """`sigma` is in its reading's unit, unless its own column states one."""
    table, fields, roles = rows.table, rows.vocabulary.fields, rows.columns.roles
    if not any(map(is_stated, units.values())) or not rows.values:
        return frame
    value, sigma = frame["value"].to_numpy(copy=True), frame["sigma"].to_numpy(float, copy=True)
    kind, first = combinations(frame["field"].to_numpy(), frame["unit"].cat.codes.to_numpy())
    for number, at in enumerate(first):
        name, stated, chosen = fields[int(frame["field"].iloc[at])], frame["unit"].iloc[at], kind == number
        of_value = of_sigma = conversion_for(table, name, stated, units.get(name, ""))
        if "sigma" in roles and table.unit(roles["sigma"]):
            of_sigma = conversion_for(table, f"the sigma of {name}", table.unit(roles["sigma"]), units.get(name, ""))
        value[chosen], sigma[chosen] = of_value.of_values(value[chosen]), of_sigma.of_differences(sigma[chosen])
    return frame.assign(value=value, sigma=sigma)


def conversion_for(table: Table, name: str, stated: str, wanted: str) -> Conversion:
    """Says what it converts. Words that are no unit, as in `u (measured)`, are passed over with a warning."""
    if not (is_stated(stated) and is_stated(wanted)):
        return SAME
    change = conversion(stated, wanted)
    if change is None:
        declared = any(stated == attrs.get("units") for attrs in table.attrs.values())
        require(
            not (is_known(wanted) and (is_known(stated) or declared)),
            f"{table.source} has {name} in {stated}, which cannot be converted to the prior's {wanted}. "
            "Correct the unit, or convert the values and state none.",
        )
        unknown = wanted if is_known(stated) else stated
        cause = f"{unknown} is no known unit, so none is converted"
        table.warn(f"{name} is in {stated} and the prior has {wanted}. {cause}")
    elif change != SAME:
        table.warn(f"{name} was converted from {stated} to {wanted}, the prior's unit")
    return change or SAME
