"""Exact posteriors under the distributions that the data is drawn from, on the accuracy preset's readings."""

from collections.abc import Iterator

import numpy as np
import torch
from scipy import fft

from benchmarks.common import publish
from benchmarks.truncated import given_signs
from data_gen.random_fields import cosine_spectrum
from pgd import FieldDataset, ObservedCases, RelativeL2
from pgd.reporting.tables import Table
from pgd.storage.presets import CONF, problem_preset, read_yaml

DRAWS, AXES = 32, (-2, -1)


class LinearModel:
    """`a` and `u` as linear maps of the white noise that the recipe draws. For Darcy, `a` before its threshold."""

    def __init__(self, name: str, n: int) -> None:
        preset = problem_preset(name)
        self.spectrum = cosine_spectrum((n, n), **preset["recipe"]["spectrum"])
        self.mask = np.pad(np.ones((n - 2, n - 2)), 1) if name == "helmholtz" else np.ones((n, n))
        second = -((2 * (n - 1) * np.sin(np.pi * np.arange(1, n - 1) / (2 * (n - 1)))) ** 2)
        self.eigenvalues = second[:, None] + second + preset["constants"].get("wavenumber", 0) ** 2

    def solve(self, a: np.ndarray) -> np.ndarray:
        inner = fft.idstn(fft.dstn(a[:, 1:-1, 1:-1], 1, axes=AXES) / self.eigenvalues, 1, axes=AXES)
        return np.pad(inner, ((0, 0), (1, 1), (1, 1)))

    def field(self, name: str, white: np.ndarray) -> np.ndarray:
        a = self.mask * fft.idctn(self.spectrum * white.reshape(-1, *self.mask.shape), axes=AXES, norm="ortho")
        return a if name == "a" else self.solve(a)

    def conditioning(self, name: str, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The readings' matrix `A`, by the transposes of the maps in `field`, and the gain `(A A')^-1 A`."""
        nodes = np.rint(points * (len(self.mask) - 1)).astype(int)
        spikes = np.zeros((len(nodes), *self.mask.shape))
        spikes[np.arange(len(nodes)), *nodes.T] = 1
        on_a = self.mask * (spikes if name == "a" else self.solve(spikes))
        matrix = (self.spectrum * fft.dctn(on_a, axes=AXES, norm="ortho")).reshape(len(nodes), -1)
        return matrix, np.linalg.pinv(matrix @ matrix.T, rcond=1e-13, hermitian=True) @ matrix


def linear_posterior(cases: ObservedCases, name: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each case's mean and draws of the scored field, in closed form."""
    n, rng = cases.dataset.problem.grid.shape[0], np.random.default_rng(0)
    model, (seen, scored) = LinearModel(name, n), "au" if cases.task == "forward" else "ua"
    for index in range(len(cases)):
        readings = cases[index][0].readings
        if index % cases.cases_per_layout == 0:
            matrix, gain = model.conditioning(seen, readings.points)
        white = np.concatenate([np.zeros((1, n * n)), rng.standard_normal((DRAWS, n * n))])
        fields = model.field(scored, white + (readings.value - white @ matrix.T) @ gain)
        yield fields[0], fields[1:]


def darcy_posterior(cases: ObservedCases, name: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Readings of `a` are signs of the recipe's Gaussian field. Given its values at the sensors, the rest is linear."""
    problem, rng = cases.dataset.problem, np.random.default_rng(0)
    model, low, high = LinearModel(name, problem.grid.shape[0]), problem.constants["low"], problem.constants["high"]
    for first in range(0, len(cases), cases.cases_per_layout):
        group = [cases[index][0].readings for index in range(first, min(len(cases), first + cases.cases_per_layout))]
        matrix, gain = model.conditioning("a", group[0].points)
        signs = np.sign([readings.value - (low + high) / 2 for readings in group]).repeat(DRAWS, 0)
        for values in np.split(given_signs(matrix @ matrix.T, signs, rng), len(group)):
            white = rng.standard_normal((DRAWS, problem.grid.nodes))
            a = np.where(model.field("a", white + (values - white @ matrix.T) @ gain) >= 0, high, low)
            u = problem.solve({"a": torch.from_numpy(a)}, {})["u"].numpy()
            yield u.mean(0), u


POSTERIORS = {
    **{(name, task): linear_posterior for name in ("poisson", "helmholtz") for task in ("forward", "inverse")},
    ("darcy", "forward"): darcy_posterior,
}


def errors(name: str, task: str, count: int) -> list[float]:
    """Errors (%) of the mean and of one draw, each with its standard error."""
    cases = ObservedCases(FieldDataset(f"data/{name}_test.h5"), task, cases=count)
    (scored,) = cases.dataset.problem.scored(task)
    channel, scores = cases.dataset.problem.fields.index(scored), (RelativeL2(), RelativeL2())
    for index, estimates in enumerate(POSTERIORS[name, task](cases, name)):
        for score, estimate in zip(scores, estimates, strict=True):
            score.update(torch.from_numpy(estimate)[None], cases.dataset[index][None, channel])
    return [100 * part for score in scores for part in (score.compute().item(), score.standard_error())]


if __name__ == "__main__":
    count = read_yaml(CONF / "compare/accuracy.yaml")["cases"]
    rows = [[name, task, *errors(name, task, count)] for name, task in POSTERIORS]
    publish("exact", Table("Exact posterior", ["problem", "task", "mean (%)", "s.e.", "one draw (%)", "s.e."], rows))
