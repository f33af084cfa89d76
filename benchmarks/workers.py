"""Solves cases in another process, with the pgd of any checkout, on one thread."""

import hashlib
import json
import os
import subprocess
import sys
from functools import cached_property
from pathlib import Path
from typing import Any

from benchmarks.common import FOLDER
from pgd.reporting.tables import Estimate, mean_of
from pgd.storage.files import write_whole

THIS_CHECKOUT = Path(__file__).parents[1]
Reply = dict[str, Any]


class Worker:
    """Every reply is stored under this `name`. With `resume`, a stored one is used again."""

    def __init__(self, name: str, checkout: Path, data: Path, resume: bool = False) -> None:
        self.folder, self.checkout, self.data, self.resume = FOLDER / name, checkout.resolve(), data.resolve(), resume

    def solve(self, problem: str, task: str, case: int, observing: dict[str, Any], **options: Any) -> Reply:
        """The times and scores of one test case. `observing` are the arguments of `ObservedCases`."""
        path = str(self.data / f"{problem}_test.h5")
        request = json.dumps({"path": path, "task": task, "case": case, "observing": observing, "options": options})
        stored = self.folder / f"{problem}-{task}-{hashlib.sha256(request.encode()).hexdigest()[:12]}.json"
        if not (self.resume and stored.exists()):
            assert self._process.stdin and self._process.stdout
            print(request, file=self._process.stdin, flush=True)
            if not (line := self._process.stdout.readline()):
                raise SystemExit(f"The pgd in {self.checkout} failed on {request}.")
            if not Path(source := json.loads(line)["source"]).is_relative_to(self.checkout):
                raise SystemExit(f"{self.checkout} is not a checkout of pgd: {source} was imported.")
            write_whole(stored, line)
        return json.loads(stored.read_text())

    @cached_property
    def _process(self) -> subprocess.Popen[str]:
        """It ends with this one, when its input closes."""
        environment = os.environ | {"PYTHONPATH": str(self.checkout), "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
        command = [sys.executable, "-P", str(Path(__file__).with_name("released_worker.py"))]
        return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment)


def mean_score(replies: list[Reply], field: str, score: str, factor: float = 1.0) -> Estimate:
    return mean_of([reply["fields"][field][score] for reply in replies], factor)
