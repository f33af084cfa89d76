"""Readings of what is no field of the prior: a problem's derived fields, and its measurements."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pgd.errors import require
from pgd.pdes import Fields, Problem


@dataclass
class Indirect:
    """Reading `i` is of the quantity `name[i]`: the sum of its `entries[i]` times their `weights[i]`, both `(M, k)`.

    The entries of a derived field are its nodes. `value` and `sigma` are `(M,)`, in the quantity's units.
    """

    name: np.ndarray
    entries: np.ndarray
    weights: np.ndarray
    value: np.ndarray
    sigma: np.ndarray

    def __len__(self) -> int:
        return len(self.value)

    @staticmethod
    def join(parts: list["Indirect"]) -> "Indirect":
        width = max(part.entries.shape[1] for part in parts)

        def joined(name: str) -> np.ndarray:
            arrays = [getattr(part, name) for part in parts]
            return np.concatenate(
                [np.pad(one, ((0, 0), (0, width - one.shape[1]))) if one.ndim > 1 else one for one in arrays]
            )

        return Indirect(*map(joined, vars(parts[0])))

    def read(self, problem: Problem, solved: Fields) -> Tensor:
        """`(B, M)`, from the fields and the measurements that the simulator gave."""
        quantities = solved | problem.derived({name: solved[name] for name in problem.fields})
        values = next(iter(solved.values())).new_zeros(len(solved[problem.fields[0]]), len(self))
        for name in np.unique(self.name).tolist():
            others = ", ".join(key for key in quantities if key not in problem.fields)
            require(name in quantities, f"The problem gives no {name!r} to read. Beside its fields it gives {others}.")
            rows, flat = np.flatnonzero(self.name == name), quantities[name].reshape(len(values), -1)
            last = self.entries[rows].max()
            require(last < flat.shape[1], f"{name} has the indices 0 to {flat.shape[1] - 1}, and a reading has {last}.")
            values[:, rows] = (flat[:, self.entries[rows]] * torch.as_tensor(self.weights[rows]).to(flat)).sum(2)
        return values
