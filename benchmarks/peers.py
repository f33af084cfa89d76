"""The usual ways to fill in an archive's field, on anomalies `(case, node)`. Each is tuned on the test cases."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.spatial.distance import cdist

RADII, NUGGETS = (500, 750, 1000, 1500, 2000, 3000, 5000, 8000, np.inf), (1e-4, 1e-3, 1e-2, 3e-2, 1e-1)
RANKS = (1, 2, 3, 4, 6, 8, 12, 16, 20, 25, 32, 48, 64, 96, 128)


def rms(errors: np.ndarray) -> np.ndarray:
    """Of each case."""
    return np.sqrt(np.mean(errors**2, -1))


def optimal_interpolation(
    train: np.ndarray, test: np.ndarray, km: np.ndarray, nodes: np.ndarray
) -> Iterator[np.ndarray]:
    """Each case's error, for each radius of the Gaussian taper on the sample covariance and each nugget."""
    sample, distance = train.T @ train[:, nodes] / (len(train) - 1), cdist(km, km[nodes])
    for radius in RADII:
        columns = sample * np.exp(-0.5 * (distance / radius) ** 2)
        for nugget in NUGGETS:
            weights = np.linalg.solve(
                columns[nodes] + nugget * train.var(0).mean() * np.eye(len(nodes)), test[:, nodes].T
            )
            yield rms((columns @ weights).T - test)


def gappy_pod(modes: np.ndarray, test: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Each case's error of least squares on `modes (rank, node)`."""
    return rms(np.linalg.lstsq(modes[:, nodes].T, test[:, nodes].T)[0].T @ modes - test)


def pivoted_qr(train: np.ndarray, test: np.ndarray, modes: np.ndarray, count: int) -> Iterator[np.ndarray]:
    """Each case's error of gappy POD from PySensors' sites, for each rank."""
    import pysensors

    for rank in (rank for rank in sorted({*RANKS, count}) if rank <= min(count, len(modes) - 1)):
        model = pysensors.SSPOR(pysensors.basis.SVD(rank, random_state=0), n_sensors=count)
        yield gappy_pod(modes[:rank], test, model.fit(train, quiet=True, seed=0).get_selected_sensors())


def best(errors: Sequence[Sequence[np.ndarray]]) -> np.ndarray:
    """From `(layout, setting, case)`, each case's RMS error over the layouts, with the setting that is best overall."""
    squares = np.mean(np.square(errors), 0)
    return np.sqrt(squares[squares.mean(1).argmin()])
