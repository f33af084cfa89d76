"""pgd on parametric simulations and meshes, beside its peers: `python -m benchmarks.meshes DATA:TRAINING_CASES ...`.

`DATA` is a file, or `wide_spot` or `narrow_spot` for a hot plate. pgd is trained on its first cases with `--minutes 1`,
and tested on the others. Sensors lie at random nodes of the first field, on which the errors are taken.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray
from torch import Tensor

import pgd
import pgd.train
from benchmarks import modal_peers
from benchmarks.common import FOLDER, publish
from benchmarks.plate import AMBIENT, hot_plates
from pgd.inference.cases import Case, Readings
from pgd.inference.recovery import Recovery
from pgd.modules.loop import predict_cases
from pgd.reporting.tables import Table, mean_of
from pgd.screening.measured import prepare

SPOT_WIDTHS, TEST_PLATES = {"wide_spot": (0.12, 0.2), "narrow_spot": (0.05, 0.09)}, 80
NOISE, LAYOUTS, CASES_A_LAYOUT = 0.03, 8, 10
COLUMNS = [
    "Data",
    "Sensors",
    "Gappy POD",
    "Kriging",
    "Local mixture",
    "pgd, no weights",
    "pgd",
    "Coverage",
    "Least ESS",
]


class Family:
    """The first field's `training` and `test` cases, `(case, value)` where it varies, and a prior of the former."""

    def __init__(self, given: str, options: list[str]) -> None:
        source, _, count = given.rpartition(":")
        self.name, path = Path(source).stem, Path(source)
        out = FOLDER / "meshes" / self.name
        out.mkdir(parents=True, exist_ok=True)
        if source in SPOT_WIDTHS:
            plates = hot_plates(int(count) + TEST_PLATES, seed=1, widths=SPOT_WIDTHS[source])
            np.savez(path := out / "all.npz", T=plates)
        dataset = pgd.FieldDataset(path)
        if not (out / "prior.safetensors").exists():
            first = _first_cases(path, int(count), len(dataset), out)
            pgd.train.main(["--data", str(first), "--minutes", "1", "--out", str(out), "--resume", *options])
        self.prior, self.zero = pgd.load_prior(out), AMBIENT * (source in SPOT_WIDTHS)
        values = torch.stack([dataset[index][0].flatten().double() for index in range(len(dataset))])
        self.nodes = (values[: int(count)].std(0) > 0).nonzero()[:, 0]
        self.training, self.test = values[:, self.nodes].tensor_split([int(count)])
        self.noise = NOISE * self.training.var(0).mean().sqrt().item()

    def errors(self, estimates: Tensor, truths: Tensor) -> Tensor:
        return 100 * (estimates - truths).norm(dim=-1) / (truths - self.zero).norm(dim=-1)

    def peers(self, read: Tensor, values: Tensor, truths: Tensor) -> list[Tensor]:
        """Each peer's errors, `(setting, case)`."""
        given = self.training, read, values, torch.full((len(read),), self.noise).double()
        places = torch.cat(self.prior.grid.places(), 1)[self.nodes].double()
        peers = modal_peers.gappy_pod(*given), modal_peers.kriging(*given, places), modal_peers.local_mixture(*given)
        return [torch.stack([self.errors(estimates, truths) for estimates in peer]) for peer in peers]

    def recovered(self, read: Tensor, values: Tensor, truths: Tensor, **options: Any) -> Tensor:
        """Each case's error, the share of its nodes within 1.645 standard deviations, and its least ESS."""
        prior, problem, field = self.prior, self.prior.problem(), self.prior.fields[0]
        points, sigma = prior.grid.positions()[self.nodes[read]].numpy(), np.full(len(read), self.noise)
        readings = [Readings(np.zeros(len(read), int), points, row, sigma) for row in values.numpy()]
        cases = prepare([Case(0, str(at), one) for at, one in enumerate(readings)], prior, problem, None, False)
        results = predict_cases(Recovery(prior, problem, "joint", **options), cases)
        mean, std = (
            torch.tensor(np.stack([getattr(result, kind)[field].ravel() for result in results]))[:, self.nodes]
            for kind in ("mean", "std")
        )
        covered = 100 * ((mean - truths).abs() <= 1.645 * std).double().mean(1)
        return torch.stack([self.errors(mean, truths), covered, torch.tensor([one.ess.min() for one in results])])

    def row(self, count: int) -> list[Any]:
        source, peers, ours, unweighted = torch.Generator().manual_seed(count), [], [], []
        modal = "modal" in self.prior.parts
        tested = (torch.arange(LAYOUTS * CASES_A_LAYOUT) % len(self.test)).view(LAYOUTS, -1)
        for truths in self.test[tested]:
            read = torch.randperm(len(self.nodes), generator=source)[:count]
            given = read, truths[:, read] + self.noise * torch.randn(len(truths), count, generator=source), truths
            peers.append(self.peers(*given))
            ours.append(self.recovered(*given))
            unweighted += [self.recovered(*given, weighting="none")[0]] if modal else []

        def summary(figures: Tensor) -> Any:
            """The standard error is over the cases, each of which may have had several layouts."""
            return mean_of([figures[tested.flatten() == case].mean().item() for case in tested.unique()])

        settings = [torch.cat(layouts, 1) for layouts in zip(*peers, strict=True)]
        error, covered, ess = torch.cat(ours, 1)
        return [
            self.name,
            count,
            *(summary(errors[errors.mean(1).argmin()]) for errors in settings),
            summary(torch.cat(unweighted)) if modal else None,
            summary(error),
            summary(covered),
            round(ess.median().item(), 2) if modal else None,
        ]


def _first_cases(path: Path, count: int, total: int, out: Path) -> Path:
    first = out / f"train{path.suffix}"
    if path.suffix == ".npz":
        np.savez(
            first, **{name: array[:count] if len(array) == total else array for name, array in np.load(path).items()}
        )
    else:
        xarray.open_dataset(path).isel(time=slice(count)).drop_encoding().to_netcdf(first)
    return first


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other options go to pgd.train.")
    parser.add_argument("data", nargs="+")
    parser.add_argument("--sensors", type=int, nargs="+", default=[3, 8, 12])
    parser.add_argument("--name", default="meshes", help="Of the table.")
    args, options = parser.parse_known_args()
    warnings.simplefilter("ignore")
    families = (Family(given, options) for given in args.data)
    rows = [family.row(count) for family in families for count in args.sensors]
    title = "Relative L2 error of the mean, and coverage of the 90 % intervals, in %"
    publish(args.name, Table(title, COLUMNS, rows).without_empty_columns())


if __name__ == "__main__":
    main()
