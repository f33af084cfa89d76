"""Wall time and peak memory of whole commands as the work grows. It needs 15 GB of disk for a few minutes."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.common import FOLDER, publish
from pgd.reporting.tables import Table


def measure(folder: Path, command: str, expected: int = 0, wandb: str = "disabled") -> tuple[float, float]:
    """Seconds and megabytes."""
    started = time.perf_counter()
    environment = {**os.environ, "WANDB_MODE": wandb}
    with (folder / "log").open("w") as log:
        process = subprocess.Popen(
            [sys.executable, "-m", *command.split()], cwd=folder, env=environment, stdout=log, stderr=log
        )
        _, status, usage = os.wait4(process.pid, 0)
    if os.waitstatus_to_exitcode(status) != expected:
        raise SystemExit(f"{command} failed:\n{(folder / 'log').read_text()}")
    return time.perf_counter() - started, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def main() -> None:
    train = "pgd.train --trainer.max_steps 30 --overwrite --data"
    predict = "pgd.predict --sampler gem-pbs --draws 1 --steps 20 --out out --overwrite --data"
    commands = {
        "generate 10,000 poisson cases": "data_gen poisson --samples 10000 --out usual.h5",
        "generate 100,000": "data_gen poisson --samples 100000 --out large.h5",
        "generate 1,000": "data_gen poisson --samples 1000 --seed 3 --out 128.h5",
        "generate 1,000 at 256 x 256": "data_gen poisson --samples 1000 --seed 3 --resolution 256 --out 256.h5",
        "fit and train 30 steps, 10,000 cases": f"{train} usual.h5 --out prior",
        "the same, 100,000 cases": f"{train} large.h5 --out prior",
        "the same, 1,000 cases": f"{train} 128.h5 --out prior",
        "the same, 1,000 cases at 256 x 256": f"{train} 256.h5 --out prior",
        "predict 1 case, 4 particles, 20 steps": f"{predict} 128.h5 --cases 1",
        "the same, 10 cases": f"{predict} 128.h5 --cases 10",
        "the same, 100 cases": f"{predict} 128.h5 --cases 100",
        "10 cases, 40 particles": f"{predict} 128.h5 --cases 10 --particles 40",
        "10 cases at 256 x 256": f"{predict} 256.h5 --cases 10 --prior prior",
    }
    FOLDER.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=FOLDER) as folder:
        rows = [
            [label, *(round(value) for value in measure(Path(folder), command))] for label, command in commands.items()
        ]
    publish("growth", Table("Growth", ["work", "seconds", "peak memory (MB)"], rows))


if __name__ == "__main__":
    main()
