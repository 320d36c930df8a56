"""Compare an estimate with the truth. This happens outside the loop."""

import math
from typing import Any

import numpy as np

from acquisition.estimation.troubles import Trouble
from acquisition.sensor.source import Samples, check_finite, chunks, survey
from onebit.files.recording import Recording
from protocol.declaration import Datasheet, Declaration

EXACT_DB = 400.0  # stands for an exact estimate, since JSON has no infinity
_NOTABLE_OFFSET_DB = 1.0


def decibels(size: float, error: float) -> float:
    """20·log₁₀ of a ratio of norms."""
    if error == 0 or size == 0:
        return EXACT_DB if error == 0 else -EXACT_DB
    return 20 * (math.log10(size) - math.log10(error))


def score(truth: Recording, estimate: Recording, first_sample: int = 0) -> dict[str, Any]:
    """The SNR, the rms error and, for an image, the PSNR, over the samples that are there.

    The SNR is of the signal about its mean, so a constant signal has none. Where a constant error
    costs over 1 dB, the SNR without it is given too.
    """
    signal, error, peak = Moments(), Moments(), 0.0
    for start, stop in chunks(estimate.shape):
        guess = estimate.read(start, stop)
        actual = truth.read(first_sample + start, first_sample + stop)
        check_finite(actual, first_sample + start)
        there = ~np.isnan(guess)
        signal.add(actual[there])
        error.add((guess - actual)[there])
        peak = max(peak, np.abs(actual[there]).max(initial=0))
    rms = math.hypot(error.deviation, error.mean)
    figures: dict[str, Any] = {"snr_db": None, "rms_error": rms}
    if signal.deviation:
        figures["snr_db"] = decibels(signal.deviation, rms)
        if rms and decibels(rms, error.deviation) > _NOTABLE_OFFSET_DB:
            figures["snr_without_offset_db"] = decibels(signal.deviation, error.deviation)
    return figures | ({"psnr_db": decibels(peak, rms)} if len(truth.shape) == 2 else {})


def aligned(truth: Samples, estimate: Samples) -> Samples:
    """The band-limited truth at the constant delay, under a sample, that best fits the estimate.

    A converter with no hold reports a later instant than its first decision's, which does no harm.
    """
    spectrum = np.fft.rfft(np.append(truth, truth[::-1]))  # mirrored, so that it has no jump
    turns = 2j * np.pi * np.fft.rfftfreq(2 * len(truth))

    def later(delay: float) -> Samples:
        return np.fft.irfft(spectrum * np.exp(turns * delay))[: len(truth)]

    delay = 0.0
    for _ in range(4):  # Gauss-Newton
        shifted, slope = later(delay), (later(delay + 1e-4) - later(delay - 1e-4)) / 2e-4
        delay = float(np.clip(delay + slope @ (estimate - shifted) / (slope @ slope or 1), 0, 1))
    return later(delay)


class Moments:
    """The mean and the deviation of values that come in parts."""

    def __init__(self) -> None:
        self._origin = self._sum = self._squares = 0.0  # about the first value, to keep the digits
        self.count = 0

    def add(self, values: Samples) -> None:
        if len(values) and not self.count:
            self._origin = float(values[0])
        values = values - self._origin
        self.count += len(values)
        self._sum += float(values.sum())
        self._squares += float(values @ values)

    @property
    def mean(self) -> float:
        return self._origin + self._sum / max(1, self.count)

    @property
    def deviation(self) -> float:
        count = max(1, self.count)
        return math.sqrt(max(self._squares / count - (self._sum / count) ** 2, 0))


def reference_troubles(truth: Recording | None, sensor: Declaration) -> tuple[Trouble, ...]:
    """Say so if the log's digest shows that the reference is not the signal that was acquired."""
    # A log of version 0.2 has a front end mixed into its digest, and other sensors use their own.
    plain = sensor.source_digest if sensor.datasheet == Datasheet() else None
    logged = sensor.signal_digest or plain or b""
    if truth is None or len(logged) != 32 or survey(truth, truth.shape)[1] == logged:
        return ()
    return (Trouble("other_reference"),)
