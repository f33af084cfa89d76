"""Readings that lie on no grid: find a slow lens from the traces of a pulse at four receivers.

python examples/traces.py data/traces
"""

import sys
from pathlib import Path

import numpy as np
import torch

import pgd

NODES = 24
NOISE = 0.002
X, Y = torch.meshgrid(*[torch.linspace(0, 1, NODES)] * 2, indexing="ij")


class Waves(pgd.Problem):
    """`u_tt = speed^2 laplace(u)`, by leapfrog steps. The speed is the only field."""

    inputs, outputs = ("speed",), ()

    def measure(self, fields: dict[str, torch.Tensor], parameters: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
        courant = (0.6 * fields["speed"].clamp(0.3, 1.15)) ** 2  # clamped, so that the steps are stable for any draw
        before = now = (-((X - 0.1) ** 2 + (Y - 0.5) ** 2) / 0.01).exp().to(courant).expand_as(courant)
        traces = []
        for _ in range(48):
            edged = torch.nn.functional.pad(now, (1, 1, 1, 1))
            around = edged[:, 2:, 1:-1] + edged[:, :-2, 1:-1] + edged[:, 1:-1, 2:] + edged[:, 1:-1, :-2]
            before, now = now, 2 * now - before + courant * (around - 4 * now)
            traces.append(now[:, -3, 3::6])
        return {"traces": torch.stack(traces[26::3], 2).flatten(1)}


def speeds(cases: int, seed: int) -> torch.Tensor:
    x, y = 0.3 + 0.4 * torch.rand(2, cases, 1, 1, generator=torch.Generator().manual_seed(seed))
    return 1 - 0.3 * (-((X - x) ** 2 + (Y - y) ** 2) / 0.02).exp()


def main(folder: Path, cases: int = 2000) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    np.savez(folder / "train.npz", speed=speeds(cases, seed=0).numpy())
    truth = speeds(1, seed=2)
    np.save(folder / "truth.npy", truth[0].numpy())
    values = np.random.default_rng(2).normal(Waves((NODES, NODES)).measure({"speed": truth}, {})["traces"][0], NOISE)
    rows = [f"traces,{index},{value}" for index, value in enumerate(values)]
    (folder / "traces.csv").write_text("\n".join(["field,index,value", *rows, ""]))
    print(f"wrote train.npz, traces.csv and truth.npy in {folder}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "data/traces"))
