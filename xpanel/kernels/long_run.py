"""Kernel weights for long-run covariances, and weighted sums of a series' past and future."""

from typing import Literal, TypeAlias

import numpy as np
from scipy.linalg import toeplitz

from xpanel.arrays import Floats

Kernel: TypeAlias = Literal["bartlett", "parzen", "quadratic-spectral", "flat-top"]

_DIRECT_PERIODS = 500  # beyond this many the FFT is faster


def lag_weights(kernel: Kernel, bandwidth: int, n_periods: int) -> Floats:
    """The kernel at lag / (bandwidth + 1), for lags 0 to `n_periods` - 1."""
    x = np.arange(1, n_periods) / (bandwidth + 1)
    if kernel == "bartlett":
        weights = np.maximum(1 - x, 0)
    elif kernel == "parzen":
        weights = np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * np.maximum(1 - x, 0) ** 3)
    elif kernel == "flat-top":
        weights = np.clip(2 - 2 * x, 0, 1)
    else:
        angle = 6 * np.pi * x / 5
        weights = 3 * (np.sin(angle) / angle - np.cos(angle)) / angle**2
    return np.append(1.0, weights)


def weighted_past(values: Floats, weights: Floats) -> Floats:
    """The sum over lags of weight times lagged value. Periods are on the last axis but one."""
    n_periods = len(weights)
    if n_periods <= _DIRECT_PERIODS:
        return np.tril(toeplitz(weights)) @ values
    spectrum = np.fft.rfft(values, 2 * n_periods, axis=-2)
    spectrum *= np.fft.rfft(weights, 2 * n_periods)[:, np.newaxis]
    return np.fft.irfft(spectrum, axis=-2)[..., :n_periods, :]


def weighted_future(values: Floats, weights: Floats) -> Floats:
    """The same over leads."""
    n_periods = len(weights)
    if n_periods <= _DIRECT_PERIODS:
        return np.triu(toeplitz(weights)) @ values
    return weighted_past(values[..., ::-1, :], weights)[..., ::-1, :]
