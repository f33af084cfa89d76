"""A square plate with one hot spot of any place and strength: data that is far from Gaussian."""

import numpy as np

AMBIENT = 20.0


def hot_plates(count: int, seed: int, nodes: int = 33, widths: tuple[float, float] = (0.05, 0.09)) -> np.ndarray:
    """Temperatures in degC on the unit square, `(count, nodes, nodes)`.

    The spot is a Gaussian bump with a width between the `widths`, and a log-normal height about 37 K. Under it the
    plate has a random level and slope, of about 0.5 K.
    """
    rng = np.random.default_rng(seed)
    x, y = np.meshgrid(*[np.linspace(0, 1, nodes)] * 2, indexing="ij")
    centre_x, centre_y = rng.uniform(0.15, 0.85, (2, count, 1, 1))
    width, height = rng.uniform(*widths, (count, 1, 1)), rng.lognormal(np.log(37), 0.4, (count, 1, 1))
    level, slope_x, slope_y = rng.normal(0, 0.5, (3, count, 1, 1))
    spot = height * np.exp(-((x - centre_x) ** 2 + (y - centre_y) ** 2) / (2 * width**2))
    return (AMBIENT + level + slope_x * (x - 0.5) + slope_y * (y - 0.5) + spot).astype(np.float32)
