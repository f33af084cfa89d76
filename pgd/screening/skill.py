"""Whether readings predict one another as the prior says that they should.

Their leave-one-out coverage cannot show that, as the noise or the variance factor is fitted to the same errors.
"""

import numpy as np

from pgd.inference.plausibility import FEW_READINGS, rms
from pgd.screening.noise import Spectrum
from pgd.screening.outliers import robust_std

NO_SKILL = 0.8  # of a baseline's error, what saves next to nothing; shuffled readings give about 1
INFORMATIVE = 0.6  # the share of a reading's spread that the others should leave, at most, for this to be judged
TOO_LARGE = 2.0  # times the errors that the prior expects; more than the weather of an archive changes them


def expected_errors(spectrum: Spectrum, noise_variance: float) -> np.ndarray:
    """`(M, 2)`: each reading's standard deviation given the others, and alone."""
    variances, squares = spectrum.values + noise_variance, spectrum.vectors**2
    return np.sqrt(np.column_stack([1 / (squares @ (1 / variances)), squares @ variances]))


def are_unrelated(errors: np.ndarray, expected: np.ndarray, baselines: list[np.ndarray]) -> bool:
    """Whether the leave-one-out `errors` are far larger than `expected`, and hardly smaller than some baseline's.

    That must hold of the typical error and of the RMS, or one peak, or the calm round it, would decide.
    """
    given_others, alone = np.median(expected, 0)
    if (
        len(errors) < FEW_READINGS
        or given_others > INFORMATIVE * alone
        or robust_std(errors) < TOO_LARGE * given_others
    ):
        return False
    return any(all(size(errors) > NO_SKILL * size(other) for size in (robust_std, rms)) for other in baselines)
