"""A simulator in plain SciPy, with no gradient: find a hot spot in a plate from a dozen thermometers.

python examples/heat_source.py data/heat
"""

import sys
from pathlib import Path

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch

import pgd

NODES = 24
NOISE = 0.002


class Plate(pgd.Problem):
    """`-laplace(temperature) = source`, in a plate whose surroundings are at zero."""

    inputs, outputs = ("source",), ("temperature",)

    def solve(self, fields: dict[str, torch.Tensor], parameters: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
        source, nodes = fields["source"].cpu().numpy(), self.grid.shape[0]
        second = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (nodes, nodes)) / self.grid.spacing[0] ** 2
        factors = scipy.sparse.linalg.splu(scipy.sparse.kronsum(second, second, "csc"))
        temperature = factors.solve(source.reshape(len(source), -1).T.astype(float)).T
        return {"temperature": torch.from_numpy(temperature.reshape(source.shape))}


def simulate(cases: int, seed: int) -> dict[str, np.ndarray]:
    """A spot of any place and strength in each case."""
    axis = np.linspace(0, 1, NODES)
    x, y, strength = np.random.default_rng(seed).uniform(0.2, 0.8, (3, cases, 1, 1))
    source = torch.from_numpy(100 * strength * np.exp(-((axis[:, None] - x) ** 2 + (axis - y) ** 2) / 0.01))
    return {
        "source": source.numpy(),
        "temperature": Plate((NODES, NODES)).solve({"source": source}, {})["temperature"].numpy(),
    }


def main(folder: Path, cases: int = 2000) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    train, truth, rng = simulate(cases, seed=0), simulate(1, seed=2), np.random.default_rng(2)
    np.savez(folder / "train.npz", source=train["source"], temperature=train["temperature"])
    np.save(folder / "truth.npy", truth["source"][0])
    i, j = np.divmod(rng.choice(NODES**2, 12, replace=False), NODES)
    rows = np.stack([i / (NODES - 1), j / (NODES - 1), rng.normal(truth["temperature"][0, i, j], NOISE)], 1)
    np.savetxt(folder / "sensors.csv", rows, delimiter=",", header="x,y,temperature", comments="")
    print(f"wrote train.npz, sensors.csv and truth.npy in {folder}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "data/heat"))
