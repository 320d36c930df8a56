"""What a sensor declares of its front end."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from acquisition.faults import FAULTS
from acquisition.sensor.front_end import FrontEnd
from protocol.declaration import Dac, Datasheet, Energy
from protocol.errors import OnebitError


def projection_size(matrix: NDArray[np.float64]) -> float:
    """How many times wider a user's matrix needs the DAC to be than a Gaussian one does.

    Rows count by their energy, so the large ones decide. A constant frame must fit too, within the
    three deviations that a gain of fit allows. Nearly 1 counts as 1, as for the built-in matrices.
    """
    squares = np.mean(matrix**2, axis=1)
    constant = np.abs(matrix.sum(axis=1)).max() / np.sqrt(matrix.shape[1])
    size = float(max(np.sqrt(np.average(squares, weights=squares)), constant / 3))
    return 1.0 if 0.8 <= size <= 1.25 else size


def datasheet_of(front_end: Any, radius: float, for_search: bool = False) -> Datasheet:
    """In the units of A·f. `radius` bounds a projection's rms, or for a search, a sample."""
    if front_end is None:
        return Datasheet()
    if not isinstance(front_end, FrontEnd):
        if not callable(getattr(front_end, "compare", None)):
            raise OnebitError(
                f"the front end {front_end!r:.60} is no FrontEnd, and has no method compare"
            )
        nominal = FrontEnd(datasheet=getattr(front_end, "datasheet", None)).datasheet
        return replace(datasheet_of(nominal, radius, for_search), analogue=True)
    gain, told, dac = front_end.gain_for(radius, for_search), front_end.datasheet or front_end, None
    if front_end.dac_bits and front_end.dac_range:
        low, high = front_end.dac_range
        if front_end.gain == "fit" and (for_search or not low < 0 < high):  # centre to centre
            low, high = (low - high) / 2, (high - low) / 2
        dac = Dac(
            bits=front_end.dac_bits,
            low=low / gain,
            step=(high - low) / 2**front_end.dac_bits / gain,
        )
    stated = {name: getattr(front_end, f"energy_per_{name}") for name in vars(Energy())}
    sizes = {
        name: abs(getattr(told, name)) / (gain if row.in_volts else 1)
        for name, row in FAULTS.items()
    }
    noise, flip = sizes.pop("noise"), sizes.pop("flip")
    faulty = any(getattr(front_end, name) for name in FAULTS if name != "flip")
    return Datasheet(
        noise=noise,
        flip=flip,
        gain=gain,
        dac=dac,
        analogue=any([faulty, dac, front_end.datasheet, *sizes.values()]),
        tolerances=sizes | {"drift_period": told.drift_period if told.drift else 0.0},
        energy=Energy(**stated) if set(stated.values()) != {None} else None,
    )
