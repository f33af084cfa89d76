"""Calls a user's simulator: counted, perhaps in parallel, and so that one bad solve costs only its own particle."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import torch

from pgd.errors import PgdError, require
from pgd.inference.indirect import TIMED, Indirect
from pgd.numerics import on_host
from pgd.pdes import Fields, Problem

PATIENCE = 20  # a call hangs if it takes this many times its usual time,
LEAST_PATIENCE = 3.0  # and these seconds more, for a busy machine
START_UP = 60.0  # seconds more for a worker, which may have to import torch
MOST_FAILED = 0.5  # of the solves; with more, the particles that are left say little
JUDGED_AFTER = 32  # solves, so that a few early failures do not end the run
TASKS = 64  # that a batch is split into at most, so that an executor of any size is kept busy
RUN = "trajectory of "


@dataclass(frozen=True)
class Wanted:
    """Of a solve: the `outputs` and the measurements, the `timed` readings, and the trajectory at `times`.

    The parameters that are `rebuilt` are constants that the problem reads only from `constants`. For an `estimate`,
    speed counts for more than digits.
    """

    outputs: bool = True
    timed: Indirect | None = None
    times: tuple[float, ...] = ()
    rebuilt: tuple[str, ...] = ()
    estimate: bool = False

    @property
    def any(self) -> bool:
        return bool(self.outputs or self.timed or self.times)


OUTPUTS = Wanted()


def call(function: Callable[[Fields, Fields], Fields], fields: Fields, parameters: Fields) -> Fields:
    """A user's `function`, with results on the device of the `fields`. One that uses NumPy gets them on the CPU."""
    like = next(iter(fields.values()))
    try:
        results = function(fields, parameters)
    except TypeError:  # which is how a GPU's tensor refuses to become an array
        if on_host(like):
            raise
        results = function(*({name: value.cpu() for name, value in part.items()} for part in (fields, parameters)))
    require(isinstance(results, Mapping), f"it must return a dict of tensors by name, not a {type(results).__name__}.")
    return {name: torch.as_tensor(value).to(like) for name, value in results.items()}


def simulate(problem: Problem, fields: Fields, parameters: Fields, wanted: Wanted = OUTPUTS) -> Fields:
    """What is `wanted` of these inputs. A trajectory's names are those of the outputs, after `RUN`."""
    if not wanted.rebuilt:
        return _simulate(problem, fields, parameters, wanted)
    results, first = [], 0
    for values, alike in groupby(torch.stack([parameters[name] for name in wanted.rebuilt], 1).tolist()):
        rows = list(range(first, first := first + len(list(alike))))
        own = problem.with_constants(**dict(zip(wanted.rebuilt, values, strict=True)))
        results.append(_simulate(own, _rows(fields, rows), _rows(parameters, rows), wanted))
    return {name: torch.cat([result[name] for result in results]) for name in results[0]}


def _simulate(problem: Problem, fields: Fields, parameters: Fields, wanted: Wanted) -> Fields:
    admissible, results, like = problem.admissible(fields, parameters), Fields(), fields[problem.fields[0]]

    def run(times: Any) -> Fields:
        follow = problem.trajectory_estimate if wanted.estimate else problem.trajectory
        states = call(
            lambda own, known: follow(own, known, torch.tensor(times, dtype=torch.float64)), admissible, parameters
        )
        shape = (len(like), len(times), *problem.grid.shape)
        for name in problem.outputs:
            given = tuple(states[name].shape) if name in states else "nothing"
            require(given == shape, f"its trajectory must give {name} as (case, time, ...), {shape}, and gave {given}.")
        return {name: states[name] for name in problem.outputs}

    if wanted.outputs and problem.has_solver:
        solve, inputs = (problem.solve_estimate, fields) if wanted.estimate else (problem.solve, admissible)
        results |= call(solve, inputs, parameters)
    if wanted.outputs and problem.has_measure:
        results |= call(problem.measure, admissible | results, parameters)
    if wanted.timed:
        results[TIMED] = wanted.timed.read_run(problem, admissible, run(wanted.timed.times))
    if wanted.times:
        results |= {RUN + name: states for name, states in run(wanted.times).items()}
    return {name: torch.as_tensor(value).to(like) for name, value in results.items()}


class Simulator:
    """`solves` counts the cases that were solved, and `failures` those that raised an error, hung or were not finite.

    With several `workers` or an `executor`, the cases are solved there.
    """

    def __init__(self, problem: Problem, workers: int = 1, executor: Executor | None = None) -> None:
        self.problem, self.workers, self.executor = problem, max(workers, 1), executor
        self.solves, self.failures, self.error = 0, 0, ""
        self._seconds, self._singly, self._shapes = math.inf, False, dict[str, torch.Size]()

    def __call__(self, fields: Fields, parameters: Fields, wanted: Wanted = OUTPUTS) -> Fields:
        """As `simulate`, with NaN for each case that failed."""
        if wanted.times:  # which may take far longer than the solves before
            self._seconds, self._shapes = math.inf, {}
        like, solved = fields[self.problem.fields[0]], dict[int, Fields]()
        pending = list(range(len(like)))
        while pending:
            # Until one has been timed, no limit can tell a slow simulator from one that hangs.
            now, pending = (pending, []) if self._shapes else (pending[:1], pending[1:])
            pending += self._solve(fields, parameters, wanted, now, solved)
            if self.failures > MOST_FAILED * max(self.solves, JUDGED_AFTER) or not (pending or self._shapes):
                raise PgdError(f"The simulator failed in {self.failures} of {self.solves} solves: {self.error}")
        missing = {name: like.new_full(shape, torch.nan) for name, shape in self._shapes.items()}
        return {name: torch.stack([solved.get(row, missing)[name] for row in range(len(like))]) for name in missing}

    def _solve(
        self, fields: Fields, parameters: Fields, wanted: Wanted, rows: list[int], solved: dict[int, Fields]
    ) -> list[int]:
        """Adds these `rows` to those `solved`. Returns the ones to try again, each alone."""
        parallel = self.executor or self.workers > 1
        parts = len(rows) if self._singly else min(len(rows), TASKS if self.executor else self.workers)
        groups, again = [group.tolist() for group in np.array_split(rows, parts)], list[int]()
        tasks = [
            partial(_attempt, self.problem, _rows(fields, group), _rows(parameters, group), wanted, self._limit(group))
            for group in groups
        ]
        outcomes = self._in_parallel(tasks, self._limit(rows)) if parallel else (task() for task in tasks)
        for group, (results, seconds, error) in zip(groups, outcomes, strict=True):
            if error and len(group) > 1:
                self._singly, again = True, again + group
                continue
            self.solves += len(group)
            for place, row in enumerate(group):
                one = {name: value[place] for name, value in results.items()}
                if error or not all(value.isfinite().all() for value in one.values()):
                    self.failures, self.error = self.failures + 1, error or "it gave values that are not finite."
                else:
                    solved[row], self._seconds = one, seconds / len(group)
                    self._shapes = {name: value.shape for name, value in one.items()}
            if self.failures > MOST_FAILED * max(self.solves, JUDGED_AFTER):
                break
        return again

    def _limit(self, rows: list[int]) -> float:
        return LEAST_PATIENCE + PATIENCE * self._seconds * len(rows)

    def _in_parallel(self, tasks: Sequence[Callable[[], "Attempt"]], limit: float) -> list["Attempt"]:
        from loky import get_reusable_executor

        executor = self.executor or get_reusable_executor(self.workers, timeout=300, env={"OMP_NUM_THREADS": "1"})
        futures, attempts = [executor.submit(task) for task in tasks], []
        deadline = time.monotonic() + limit + START_UP
        for future in futures:
            try:
                attempts.append(future.result(max(deadline - time.monotonic(), 0.1) if limit < math.inf else None))
            except Exception as error:  # a worker died, is stuck outside Python, or cannot be sent the problem
                future.cancel()
                attempts.append(Attempt({}, 0.0, f"{type(error).__name__}: {error}"))
        if time.monotonic() > deadline and not self.executor:
            executor.shutdown(wait=False, kill_workers=True)  # type: ignore[call-arg]
        return attempts


class Attempt(NamedTuple):
    results: Fields
    seconds: float
    error: str


def _attempt(problem: Problem, fields: Fields, parameters: Fields, wanted: Wanted, limit: float) -> Attempt:
    started, count = time.monotonic(), len(fields[problem.fields[0]])
    try:
        with torch.no_grad(), _alarm(limit):
            results = simulate(problem, fields, parameters, wanted)
        for name in (*(problem.outputs if problem.has_solver and wanted.outputs else ()), *results):
            shape = (count, *problem.grid.shape) if name in problem.fields else (count, *results[name].shape[1:])
            require(name in results and results[name].shape == shape, f"it must give {name} the shape {shape}.")
    except Exception as error:  # whatever the user's code raises
        return Attempt({}, 0.0, f"{type(error).__name__}: {error}".removeprefix("PgdError: "))
    return Attempt(results, time.monotonic() - started, "")


def _rows(fields: Fields, rows: list[int]) -> Fields:
    return {name: value[rows] for name, value in fields.items()}


@contextmanager
def _alarm(seconds: float) -> Iterator[None]:
    """Raises `TimeoutError` in the block after that time. Only a process's main thread can be woken so."""
    wakeable = hasattr(signal, "SIGALRM") and threading.current_thread() is threading.main_thread()
    if math.isinf(seconds) or not wakeable:
        yield
        return

    def ring(*_: Any) -> None:
        raise TimeoutError(f"it hung for {seconds:.0f} s.")

    handler, (left, interval) = signal.signal(signal.SIGALRM, ring), signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, left, interval)
        signal.signal(signal.SIGALRM, handler)
