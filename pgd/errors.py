"""Errors that a command shows as a short message, with exit status 2 and no traceback."""


class PgdError(Exception):
    """A problem that the user can fix. The message names the cause and the remedy."""


class DivergenceError(PgdError):
    """A solver, a sampler or the training loss left the finite range."""


class PgdWarning(UserWarning):
    """The work went on, but its result may not mean what the user expects."""


def require(condition: object, message: str) -> None:
    if not condition:
        raise PgdError(message)
