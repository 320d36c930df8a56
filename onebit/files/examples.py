"""The signals that work by name, offline."""

import numpy as np

from acquisition.sensor.source import Samples

# Shepp and Logan's ellipses (1974) with Toft's higher contrasts (1996), on the square [−1, 1]²:
# tenths of intensity added, two semi-axes, the centre, and the turn in degrees.
_ELLIPSES = (
    (10, 0.69, 0.92, 0.0, 0.0, 0),
    (-8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-2, 0.11, 0.31, 0.22, 0.0, -18),
    (-2, 0.16, 0.41, -0.22, 0.0, 18),
    (1, 0.21, 0.25, 0.0, 0.35, 0),
    (1, 0.046, 0.046, 0.0, 0.1, 0),
    (1, 0.046, 0.046, 0.0, -0.1, 0),
    (1, 0.046, 0.023, -0.08, -0.605, 0),
    (1, 0.023, 0.023, 0.0, -0.606, 0),
    (1, 0.023, 0.046, 0.06, -0.605, 0),
)


def ecg() -> Samples:
    """The 1,024 samples of an electrocardiogram that PyWavelets ships."""
    import pywt.data

    return np.asarray(pywt.data.ecg(), float)


def phantom(side: int = 256) -> Samples:
    """The Shepp-Logan head phantom, with intensities from 0 to 1."""
    x, y = np.meshgrid(np.linspace(-1, 1, side), np.linspace(1, -1, side))
    tenths = np.zeros((side, side))
    for step, width, height, centre_x, centre_y, degrees in _ELLIPSES:
        turned = (x - centre_x + 1j * (y - centre_y)) * np.exp(-1j * np.radians(degrees))
        tenths += step * ((turned.real / width) ** 2 + (turned.imag / height) ** 2 <= 1)
    return tenths / 10


EXAMPLES = {"ecg": ecg, "phantom": phantom}
