"""`Result.plot`."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from acquisition.sensor.source import Samples, as_samples
from onebit.feedback.text import printable
from onebit.files.signals import Signal
from protocol.errors import OnebitError


def draw(
    title: str,
    signal: Signal,
    first_sample: int,
    predicted_error: Samples,
    reference: ArrayLike | None,
) -> Figure:
    """The estimate, and beside or below it the error."""
    estimate = signal.samples
    truth = None if reference is None else as_samples(getattr(reference, "samples", reference))
    if truth is not None and truth.shape != estimate.shape:
        raise OnebitError(f"the reference has shape {truth.shape}, not {estimate.shape}")
    figure = plt.figure(figsize=(9, 4.5), layout="constrained")
    first, second = figure.subplots(*((1, 2) if estimate.ndim == 2 else (2, 1)))
    first.set_title(title)
    if estimate.ndim == 2:
        first.imshow(estimate, cmap="gray")
        if truth is not None:
            figure.colorbar(second.imshow(np.abs(estimate - truth)), label="size of the error")
    else:
        time = (first_sample + np.arange(len(estimate))) / (signal.rate or 1)
        if truth is not None:
            first.plot(time, truth, color="0.75", linewidth=4, label="signal")
            second.plot(time, estimate - truth, linewidth=0.7)
            second.set_ylabel("error")
        first.plot(time, estimate, linewidth=0.8, label="estimate")
        first.set_xlabel("time (s)" if signal.rate else "sample")
        first.set_ylabel(printable(signal.unit), parse_math=False)
        first.legend()
    if truth is None:
        second.plot(predicted_error, ".")
        second.set(xlabel="frame", ylabel="predicted error")
    return figure
