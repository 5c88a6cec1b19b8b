"""Eq. 12 of Zhang et al. (2023) by dense least squares, with the Laplacian of their Eq. 14."""

import numpy as np
from scipy.fft import dctn, idctn


def dense_minimum(moisture, smoothing=1e-6):
    shape, present = moisture.shape, ~np.isnan(moisture).ravel()
    eigenvalues = sum(np.ix_(*(2 - 2 * np.cos(np.arange(n) * np.pi / n) for n in shape)))
    identity, axes = np.eye(moisture.size), range(1, moisture.ndim + 1)
    spectra = eigenvalues * dctn(identity.reshape(-1, *shape), axes=axes)
    laplacian = idctn(spectra, axes=axes).reshape(identity.shape)
    rows = np.vstack([identity[present], np.sqrt(smoothing) * laplacian])
    side = np.concatenate([moisture.ravel()[present], np.zeros(moisture.size)])
    return np.linalg.lstsq(rows, side)[0].reshape(shape)
