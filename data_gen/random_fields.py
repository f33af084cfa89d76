"""Gaussian random fields."""

import numpy as np
from scipy import fft


def cosine_spectrum(shape: tuple[int, int], smoothness: float, inverse_length: float) -> np.ndarray:
    """Standard deviations of the orthonormal DCT-II modes: `n t^(p-1) (pi^2 |k|^2 + t^2)^(-p/2)`."""
    squared = np.add.outer(np.arange(shape[0]) ** 2, np.arange(shape[1]) ** 2)
    return np.sqrt(squared.size) * _decay(np.pi**2 * squared, smoothness, inverse_length)


def cosine_field(rng: np.random.Generator, shape: tuple[int, int], **spectrum: float) -> np.ndarray:
    return fft.idctn(cosine_spectrum(shape, **spectrum) * rng.standard_normal(shape), norm="ortho")


def periodic_field(
    rng: np.random.Generator, shape: tuple[int, int], unit_variance: bool = False, **spectrum: float
) -> np.ndarray:
    """The real part of the Fourier sum with coefficients `sqrt(2) t^(p-1) (4 pi^2 |k|^2 + t^2)^(-p/2) (xi + i xi')`."""
    squared = np.add.outer(*(fft.fftfreq(n, 1 / n) ** 2 for n in shape))
    amplitude = np.sqrt(2) * _decay(4 * np.pi**2 * squared, **spectrum)
    if unit_variance:
        amplitude /= np.linalg.norm(amplitude)
    return fft.ifft2(amplitude * (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)), norm="forward").real


def _decay(eigenvalues: np.ndarray, smoothness: float, inverse_length: float) -> np.ndarray:
    amplitude = inverse_length ** (smoothness - 1) * (eigenvalues + inverse_length**2) ** (-smoothness / 2)
    amplitude[0, 0] = 0
    return amplitude
