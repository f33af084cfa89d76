"""One writer at a time."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from pgd.errors import PgdError


@contextmanager
def sole_writer(target: Path, lock_file: Path) -> Iterator[None]:
    """Refuse if another run is writing `target`. The system frees the lock of a killed run, so none goes stale."""
    lock_file.parent.mkdir(parents=True, exist_ok=True)
    lock = FileLock(lock_file, blocking=False, fallback_to_soft=False)
    try:
        lock.acquire()
    except Timeout:
        raise PgdError(f"Another run is writing {target}. Wait for it, or choose another --out.") from None
    except OSError:
        pass  # Some cluster file systems have no locks, which is no reason to refuse the work.
    try:
        yield
    finally:
        with suppress(OSError):
            lock_file.unlink()  # while it is held, so that it cannot be a later run's
        lock.release()
