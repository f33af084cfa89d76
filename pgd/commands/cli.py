"""What the commands share: parsing, quiet frameworks, and errors as short messages."""

import atexit
import ctypes
import errno
import gc
import io
import os
import re
import signal
import subprocess
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NoReturn

import jsonargparse

from pgd.errors import PgdError, PgdWarning, warn
from pgd.storage.presets import locate

MOST_CASE_WARNINGS = 10  # more would bury the rest of the terminal; the report lists them all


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
        words, named = list(sys.argv[1:] if argv is None else argv), list[str]()
        switches = {flag for action in self._actions if action.default is False for flag in action.option_strings}
        for index, (word, following) in enumerate(zip(words, [*words[1:], ""], strict=False)):
            if word == "--config" and following:
                words[index + 1] = locate(following)
            elif word.startswith("--config="):
                words[index] = f"--config={locate(word.partition('=')[2])}"
            elif self._flag(word) in switches and following.lower() not in ("true", "false"):
                words[index] = f"{word}=true"
            elif self._flag(flag := word.partition("=")[0]) == "--unknown":  # a second one adds to the first
                named.append(word[len(flag) + 1 :] or following)
                words[index if "=" in word else index + 1] = "--unknown=" * ("=" in word) + ",".join(named)
        return self.parse_args(words)

    def add_switch(self, flag: str, help: str, group: Any = None) -> None:
        """An option that is on if it stands alone, and that also takes true or false, as a W&B agent passes it."""
        (group or self).add_argument(flag, type=bool, default=False, help=help)

    def _flag(self, word: str) -> str:
        """The flag that a word abbreviates, or else the word."""
        flags = [flag for flag in self._option_string_actions if flag.startswith(word)]
        return flags[0] if len(flags) == 1 else word

    def _check_value_key(self, action: Any, value: Any, *others: Any, **options: Any) -> Any:
        """In a config file, one value may stand for a list of one, as it does after a flag."""
        if action.nargs == "+" and isinstance(value, str):
            value = [value]
        return super()._check_value_key(action, value, *others, **options)


def run(command: Callable[[], Any], resumable: bool = True) -> None:
    """Run a command. A user's mistake or a failing disk ends it with one message and exit status 2."""
    _quiet_frameworks()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a terminal that lacks a character must not end the run
    keep_freed_memory()
    # A full collection walks every object of torch and W&B. As they are imported, and at the exit, that takes a second.
    gc.set_threshold(*gc.get_threshold()[:2], 100)
    atexit.register(gc.freeze)
    for number in stop_signals():
        signal.signal(number, lambda number, _: stop(number, resumable=resumable))
    try:
        command()
    except PgdError as error:
        _fail(str(error))
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            _fail(str(error))
        remedy = "pass --resume" if resumable else "run it again"
        _fail(f"The disk is full ({error.strerror}). Earlier results are whole: free some space and {remedy}.")
    except KeyboardInterrupt:
        stop(signal.SIGINT, resumable=resumable)


def keep_freed_memory() -> None:
    """glibc returns large freed tensors to the system, and faulting them in again can double a step's time."""
    trim_threshold, top_pad, mmap_threshold = -1, -2, -3
    if sys.platform == "linux":
        with suppress(AttributeError, OSError):
            for option, megabytes in ((mmap_threshold, 32), (trim_threshold, 512), (top_pad, 64)):
                ctypes.CDLL(None).mallopt(option, megabytes << 20)


def _fail(message: str) -> NoReturn:
    print(f"error: {message}", file=sys.stderr)
    raise SystemExit(2)


def stop_signals() -> list[int]:
    """SIGUSR1 is SLURM's warning that the job's time is nearly up."""
    return [signal.SIGTERM, *([signal.SIGUSR1] if "SLURM_JOB_ID" in os.environ else [])]


def ignore_stop_signals(worker: int) -> None:
    """For a loader's workers, which get the signals of the whole job and must last until it has saved."""
    for number in {signal.SIGINT, *stop_signals()} - {signal.SIGTERM}:  # by which their parent ends them
        signal.signal(number, signal.SIG_IGN)


def stop(number: int, frame: Any = None, resumable: bool = True) -> NoReturn:
    if number in (signal.SIGINT, signal.SIGTERM) or not resumable:
        print("\nStopped." + (" Run the same command with --resume to go on." if resumable else ""), file=sys.stderr)
        raise SystemExit(128 + number)
    if all(os.environ.get(name, "0") == "0" for name in ("SLURM_PROCID", "RANK", "LOCAL_RANK")):
        _requeue()
    raise SystemExit(0)  # srun may end the other tasks of one that fails


def _requeue() -> None:
    job = os.environ["SLURM_JOB_ID"]
    if "SLURM_ARRAY_JOB_ID" in os.environ:  # one task of an array has the array's own number, which stands for all
        job = f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    try:
        subprocess.run(["scontrol", "requeue", job], check=True, timeout=60)
        print(f"\nJob {job} is back in the queue, and --resume will go on from here.", flush=True)
    except (OSError, subprocess.SubprocessError) as error:
        warn(f"Job {job} could not be put back in the queue ({error}). Submit it again, with --resume.")


def _quiet_frameworks() -> None:
    warnings.filterwarnings("ignore", module=r"(lightning|torchmetrics|wandb|pydantic)")
    warnings.filterwarnings("default", category=PgdWarning)
    warnings.showwarning = partial(_show_warning, [])


def _show_warning(shown: list[str], message: Warning | str, *_: Any, **__: Any) -> None:
    """Each once, on a line of its own above any progress bar. Those of further cases are left to the report."""
    text, of_a_case = f"warning: {message}", "warning: Case "
    if text.startswith(of_a_case) and sum(old.startswith(of_a_case) for old in shown) >= MOST_CASE_WARNINGS:
        text = "warning: More cases have warnings. The report and summary.json list them."
    if text not in shown:
        from tqdm import tqdm

        shown.append(text)
        # In a file, a bar that tqdm has wiped still shares its line with what follows.
        tqdm.write(text if sys.stderr.isatty() or not tqdm._instances else f"\n{text}", sys.stderr)  # type: ignore[attr-defined]
