"""The closed-form posterior of the linear problems, from the true covariance, on the accuracy preset's readings."""

import numpy as np
from scipy import fft

from benchmarks.common import publish
from data_gen.random_fields import cosine_spectrum
from pgd import FieldDataset, ObservedCases
from pgd.presets import CONF, problem_preset, read_yaml
from pgd.reporting.summary import mean_of
from pgd.reporting.tables import Table

DRAWS, AXES = 32, (-2, -1)


class LinearModel:
    """`a` and `u` as linear maps of the white noise that the recipe draws."""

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

    def reading_matrix(self, name: str, nodes: np.ndarray) -> np.ndarray:
        """By the transposes of the maps in `field`; the solve is symmetric."""
        spikes = np.zeros((len(nodes), *self.mask.shape))
        spikes[np.arange(len(nodes)), *nodes.T] = 1
        on_a = self.mask * (spikes if name == "a" else self.solve(spikes))
        return (self.spectrum * fft.dctn(on_a, axes=AXES, norm="ortho")).reshape(len(nodes), -1)


def errors(name: str, task: str, count: int, split: str = "test") -> list[float]:
    """Errors (%) of the mean and of one draw, each with its standard error."""
    cases = ObservedCases(FieldDataset(f"data/{name}_{split}.h5"), task, cases=count)
    n, rng = cases.dataset.problem.grid.shape[0], np.random.default_rng(0)
    model, (seen, scored) = LinearModel(name, n), "au" if task == "forward" else "ua"
    of_mean, of_draw = [], []
    for index in range(count):
        case, truth = cases[index]
        assert truth is not None
        if index % cases.cases_per_layout == 0:
            matrix = model.reading_matrix(seen, np.rint(case.readings.points * (n - 1)).astype(int))
            gain = np.linalg.pinv(matrix @ matrix.T, rcond=1e-13, hermitian=True) @ matrix
        white = np.concatenate([np.zeros((1, n * n)), rng.standard_normal((DRAWS, n * n))])
        fields = model.field(scored, white + (case.readings.value - white @ matrix.T) @ gain)
        relative = np.linalg.norm(fields - truth[scored], axis=AXES) / np.linalg.norm(truth[scored])
        of_mean.append(relative[0])
        of_draw.append(relative[1:].mean())
    return [float(part) for values in (of_mean, of_draw) for part in vars(mean_of(values, 100)).values()]


if __name__ == "__main__":
    count = read_yaml(CONF / "compare/accuracy.yaml")["cases"]
    rows = [
        [name, task, *errors(name, task, count)] for name in ("poisson", "helmholtz") for task in ("forward", "inverse")
    ]
    publish("exact", Table("Exact posterior", ["problem", "task", "mean (%)", "s.e.", "one draw (%)", "s.e."], rows))
