"""What the commands share: parsing, quiet frameworks, and errors as short messages."""

import atexit
import ctypes
import errno
import gc
import io
import re
import signal
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NoReturn

import jsonargparse

from pgd.errors import PgdError, PgdWarning
from pgd.storage.presets import locate

STOPPED = "Stopped. Run the same command with --resume to go on."
MOST_CASE_WARNINGS = 10


class Parser(jsonargparse.ArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        message = " ".join(message.split())
        # jsonargparse lists every type of a union that a value failed; the first is the one that helps.
        if union := re.search(r'key "(.+?)": Does not validate.*?Errors: - (.+?) - .*Given value: (.*)', message):
            expected = re.sub(r"a typing.Literal|<class |>", "", union[2].split(". Got")[0])
            message = f"--{union[1]} cannot be {union[3]!r}. {expected}"
        raise PgdError(f"{message[:400].rstrip('.')}. See --help.")

    def parse(self, argv: list[str] | None) -> jsonargparse.Namespace:
        """Parse, finding `--config conf/...` among the packaged presets when there is no checkout."""
        words = list(sys.argv[1:] if argv is None else argv)
        for index, word in enumerate(words[1:], 1):
            if words[index - 1] == "--config":
                words[index] = locate(word)
        return self.parse_args(words)


def run(command: Callable[[], Any]) -> None:
    """Run a command. A user's mistake or a failing disk ends it with one message and exit status 2."""
    _quiet_frameworks()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a terminal that lacks a character must not end the run
    keep_freed_memory()
    _spare_full_collections()
    signal.signal(signal.SIGTERM, stop)
    try:
        command()
    except PgdError as error:
        _fail(str(error))
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        _fail(
            f"The disk is full ({error.strerror}). Earlier results are whole: free some space and pass --resume."
            if full
            else str(error)
        )
    except KeyboardInterrupt:
        stop(signal.SIGINT)


def keep_freed_memory() -> None:
    """glibc returns large freed tensors to the system, and faulting them in again can double a step's time."""
    trim_threshold, top_pad, mmap_threshold = -1, -2, -3
    if sys.platform == "linux":
        with suppress(AttributeError, OSError):
            for option, megabytes in ((mmap_threshold, 32), (trim_threshold, 512), (top_pad, 64)):
                ctypes.CDLL(None).mallopt(option, megabytes << 20)


def _spare_full_collections() -> None:
    """Each walks every object of torch and W&B. As they are imported, and at the exit, that adds up to a second."""
    gc.set_threshold(*gc.get_threshold()[:2], 100)
    atexit.register(gc.freeze)


def _fail(message: str) -> NoReturn:
    print(f"error: {message}", file=sys.stderr)
    raise SystemExit(2)


def stop(number: int, frame: Any = None) -> NoReturn:
    print(f"\n{STOPPED}", file=sys.stderr)
    raise SystemExit(128 + number)


def _quiet_frameworks() -> None:
    warnings.filterwarnings("ignore", module=r"(lightning|torchmetrics|wandb|pydantic)")
    warnings.filterwarnings("default", category=PgdWarning)
    warnings.showwarning = partial(_show_warning, [])


def _show_warning(shown: list[str], message: Warning | str, *_: Any, **__: Any) -> None:
    """Each once, on a line of its own above any progress bar. Those of further cases are left to the report."""
    text = f"warning: {message}"
    if (
        text.startswith("warning: Case ")
        and sum(old.startswith("warning: Case ") for old in shown) >= MOST_CASE_WARNINGS
    ):
        text = "warning: More cases have warnings. The report and summary.json list them."
    if text not in shown:
        from tqdm import tqdm

        shown.append(text)
        # In a file, a bar that tqdm has wiped still shares its line with what follows.
        tqdm.write(text if sys.stderr.isatty() or not tqdm._instances else f"\n{text}", sys.stderr)  # type: ignore[attr-defined]
