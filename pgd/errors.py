"""Errors that a command shows as a short message, with exit status 2 and no traceback."""

import warnings
from collections.abc import Sequence


class PgdError(Exception):
    """A problem that the user can fix. The message names the cause and the remedy."""


class DivergenceError(PgdError):
    """A solver, a sampler or the training loss left the finite range."""


class PgdWarning(UserWarning):
    """The work went on, but its result may not mean what the user expects."""


def require(condition: object, message: str) -> None:
    if not condition:
        raise PgdError(message)


def warn(message: str) -> None:
    warnings.warn(message, PgdWarning, stacklevel=3)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Sequence[object], most: int = 8) -> str:
    return ", ".join(map(str, items[:most])) + (f" and {len(items) - most:,} more" if len(items) > most else "")
