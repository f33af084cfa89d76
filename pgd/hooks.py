"""A user's own parts: objects, or `module.Class`. pgd imports only what the user names, never what a file names."""

import importlib
import inspect
from typing import Any

from pgd.errors import PgdError, require


def name_of(part: Any) -> str:
    kind = part if isinstance(part, type) else type(part)
    return part if isinstance(part, str) else f"{kind.__module__}.{kind.__qualname__}"


def import_class(name: str, what: str) -> Any:
    module, _, member = name.replace(":", ".").rpartition(".")
    try:
        return getattr(importlib.import_module(module), member)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise PgdError(f"Cannot import the {what} {name}: {error}. Run from its folder or set PYTHONPATH.") from error


def load_part(given: Any, base: type, *one_of: str) -> Any:
    """An instance of `base`, from one, from a subclass or from its name. It must define `one_of` these methods."""
    what, name = base.__name__.lower(), name_of(given)
    part = import_class(given, what) if isinstance(given, str) else given
    kind = part if isinstance(part, type) else type(part)
    faults = [] if issubclass(kind, base) else [f"is no subclass of pgd.{base.__name__}"]
    if all(getattr(kind, method, None) in (None, getattr(base, method)) for method in one_of):
        faults.append(f"lacks {' or '.join(_call(base, method) for method in one_of)}")
    for method, function in inspect.getmembers(base, inspect.isfunction):
        if not method.startswith("_") and inspect.isfunction(getattr(kind, method, None)):
            try:
                inspect.signature(getattr(kind, method)).bind(*inspect.signature(function).parameters)
            except TypeError:
                faults.append(f"has {_call(kind, method)} where {_call(base, method)} is needed")
    require(not faults, f"The {what} {name} {', and '.join(faults)}.")
    try:
        return part() if part is kind else part
    except TypeError as error:
        raise PgdError(f"The {what} {name} cannot be made without arguments: {error}.") from error


def _call(kind: type, method: str) -> str:
    return f"{method}({', '.join(list(inspect.signature(getattr(kind, method)).parameters)[1:])})"
