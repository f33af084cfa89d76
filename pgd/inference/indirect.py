"""Readings of what is no field of the prior: a problem's derived fields, its measurements, and its states in time."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from pgd.errors import require
from pgd.observation import Readings, observe
from pgd.pdes import Fields, Problem

TIMED = "timed readings"  # their name among a solve's results


@dataclass
class Indirect:
    """Reading `i` is of the quantity `name[i]`: the sum of its `entries[i]` times their `weights[i]`, both `(M, k)`.

    The entries of a derived field are its nodes. `value` and `sigma` are `(M,)`, in the quantity's units.
    `time (M,)` is NaN unless the reading is of the problem's trajectory.
    """

    name: np.ndarray
    entries: np.ndarray
    weights: np.ndarray
    value: np.ndarray
    sigma: np.ndarray
    time: np.ndarray = field(default_factory=lambda: np.array(np.nan))

    def __post_init__(self) -> None:
        self.time = np.broadcast_to(self.time, len(self))

    def __len__(self) -> int:
        return len(self.value)

    @staticmethod
    def at_places(readings: Readings, names: np.ndarray, problem: Problem, time: np.ndarray) -> "Indirect":
        """`readings` of quantities with these `names`, which lie on the problem's grid."""
        inside = (
            torch.ones(problem.grid.shape, dtype=torch.bool) if problem.inside is None else problem.inside[-1].cpu()
        )
        seen = observe(replace(readings, field=0 * readings.field), problem.grid, inside[None])
        indirect = Indirect(names, seen.nodes.numpy(), seen.weights.numpy(), readings.value, readings.sigma, time)
        return indirect.select(~seen.blind.numpy())

    @staticmethod
    def join(parts: list["Indirect"]) -> "Indirect":
        width = max(part.entries.shape[1] for part in parts)

        def joined(name: str) -> np.ndarray:
            arrays = [getattr(part, name) for part in parts]
            return np.concatenate(
                [np.pad(one, ((0, 0), (0, width - one.shape[1]))) if one.ndim > 1 else one for one in arrays]
            )

        return Indirect(*map(joined, vars(parts[0])))

    @property
    def times(self) -> np.ndarray:
        """The distinct ones, in rising order."""
        return np.unique(self.time[~np.isnan(self.time)])

    def select(self, rows: np.ndarray) -> "Indirect":
        return Indirect(*(array[rows] for array in vars(self).values()))

    def read(self, problem: Problem, solved: Fields) -> Tensor:
        """`(B, M)`, from the fields, the measurements and the `TIMED` readings that the simulator gave."""
        like, timed = solved[problem.fields[0]], ~np.isnan(self.time)
        values = like.new_zeros(len(like), len(self))
        if timed.any():
            values[:, timed] = solved[TIMED]
        if not timed.all():
            derived = problem.derived({name: solved[name] for name in problem.fields})
            values[:, ~timed] = self.select(~timed)._read(solved | derived, problem)
        return values

    def read_run(self, problem: Problem, fields: Fields, run: Fields) -> Tensor:
        """The timed readings alone, from the outputs `(B, time, ...)` at the `times`."""
        timed = self.select(~np.isnan(self.time))
        if not set(timed.name.tolist()) <= set(run):
            states = {name: value.flatten(0, 1) for name, value in run.items()}
            inputs = {name: fields[name].repeat_interleave(len(self.times), 0) for name in problem.inputs}
            derived = problem.derived(inputs | states)
            run = run | {name: value.unflatten(0, (-1, len(self.times))) for name, value in derived.items()}
        entries = timed.entries + problem.grid.nodes * np.searchsorted(self.times, timed.time)[:, None]
        return replace(timed, entries=entries)._read(run, problem)

    def _read(self, quantities: Fields, problem: Problem) -> Tensor:
        like = next(iter(quantities.values()))
        values = like.new_zeros(len(like), len(self))
        for name in np.unique(self.name).tolist():
            others = ", ".join(key for key in quantities if key not in problem.fields)
            require(name in quantities, f"The problem gives no {name!r} to read. Beside its fields it gives {others}.")
            rows, flat = np.flatnonzero(self.name == name), quantities[name].reshape(len(values), -1)
            last = self.entries[rows].max()
            require(last < flat.shape[1], f"{name} has the indices 0 to {flat.shape[1] - 1}, and a reading has {last}.")
            values[:, rows] = (flat[:, self.entries[rows]] * torch.as_tensor(self.weights[rows]).to(flat)).sum(2)
        return values
