"""What the name of a column, an axis or an array says about its meaning."""

import re

UNIT = (
    r"[kcdmunµμ]?m|met(?:er|re)s?|ft|in|px|pixels?|deg(?:rees?)?(?:_?(?:[cfkenw]|east|north))?|dd|°[cf]?|[kcf]|kelvin"
    r"|celsius|[hkm]?pa|m?bar|psi|[kcm]?m_?(?:per_?|p|/)?[sh]-?1?|[mu]?s|secs?|seconds?|min|h|hrs?|hours?|days?|utc"
    r"|[mk]?[vw]|ppm|ppb|psu|pct|percent|%|k?g_?(?:per_?|/)?m3"
    r"|fahrenheit|kts?|knots?|mph|inch(?:es)?|mb|mm_?(?:per_?|/)?(?:day|hr)"
)
PLACE = r"(?:co-?ord(?:inate)?s?|pos(?:ition)?|loc(?:ation)?|points?|cent(?:er|re|roid)|grid|node)"
LONGITUDE = r"(?:nav_|x|decimal)?(?:lons?|long|lng|longitudes?)"
LATITUDE = r"(?:nav_|x|decimal)?(?:lats?|latitudes?)"
ROLES = {
    role: rf"{letter}{{1,2}}|{letter}[ _.-]?{PLACE}|{PLACE}[ _.:-]?[{letter}{number}]|{others}"
    for role, letter, number, others in (
        ("x", "x", 0, rf"{LONGITUDE}|east(?:ing)?"),
        ("y", "y", 1, rf"{LATITUDE}|north(?:ing)?"),
        ("z", "z", 2, r"depth|height|p?lev(?:el)?|pressure_level|alt(?:itude)?"),
    )
} | {
    "time": r"t|t-coordinate|(?:valid|solution|flow)?[ _-]?times?|date[ _/]?(?:time)?|time[ _]?stamp",
    "case": r"cases?|samples?|members?|reali[sz]ations?|trajector(?:y|ies)|batch",
}


def split_case(name: str) -> tuple[str, str] | None:
    """COMSOL's `T (K) @ t=0.5` and `T_@_t=0.5` give the quantity, and the time or the parameters of its case."""
    parts = re.fullmatch(r"(.+?)[ _]*@[ _]*(.+=.+)", name)
    return (parts[1], parts[2]) if parts else None


def time_in(case: str) -> str | None:
    """The number of `t=0.5` or `Time=0.5 s`, perhaps among other parameters."""
    stated = re.search(r"(?<![^\W_])(?:t|[Tt]ime) ?= ?([-+]?[\d.]+(?:[eE][-+]?\d+)?)", case)
    return stated[1] if stated else None


def without_unit(name: str) -> tuple[str, str]:
    """`x (m)`, `x [m]`, `x/m` and `x_m` all give `x` and `m`. Comment signs and trailing colons go too."""
    name = re.sub(r"^[#%]+\s*|\s*@.*$|\s*[:*]$", "", name.strip())
    if component := re.match(rf"({PLACE})\[([xyz])\]", name, re.IGNORECASE):
        name = f"{component[1]} {component[2]}{name[component.end() :]}"
    bracketed = re.fullmatch(r"(.+?)\s*[(\[](.*)[)\]]", name)
    parts = bracketed or re.fullmatch(rf"(.+?)(?:\s*[_/,.]+\s*|\s+(?:in\s+)?)({UNIT})\.?", name, re.IGNORECASE)
    return (parts[1], parts[2].strip()) if parts else (name, "")


def role_of(name: str) -> str | None:
    """`x`, `y`, `z`, `time` or `case`."""
    spellings = name.strip().lower(), without_unit(name)[0].lower()
    return next((role for text in spellings for role, pattern in ROLES.items() if re.fullmatch(pattern, text)), None)


def is_geographic(name: str) -> bool:
    return re.fullmatch(f"{LONGITUDE}|{LATITUDE}", without_unit(name)[0].lower()) is not None
