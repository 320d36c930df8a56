"""Compare an estimate with the truth. This happens outside the loop."""

import math

import numpy as np

from acquisition.sensor.source import check_finite, chunks, survey
from onebit.files.recording import Recording
from protocol.declaration import Datasheet, Declaration

EXACT_DB = 400.0  # stands for an exact estimate, since JSON has no infinity


def decibels(size: float, error: float) -> float:
    """20·log₁₀ of a ratio of norms."""
    if error == 0 or size == 0:
        return EXACT_DB if error == 0 else -EXACT_DB
    return 20 * (math.log10(size) - math.log10(error))


def score(truth: Recording, estimate: Recording, first_sample: int = 0) -> dict[str, float]:
    """The SNR, the rms error and, for an image, the PSNR, over the samples that are there."""
    energy = squared_error = peak = 0.0
    count = 0
    for start, stop in chunks(estimate.shape):
        guess = estimate.read(start, stop)
        actual = truth.read(first_sample + start, first_sample + stop)
        check_finite(actual, first_sample + start)
        there = ~np.isnan(guess)
        actual, error = actual[there], (actual - guess)[there]
        energy += float(actual @ actual)
        squared_error += float(error @ error)
        peak, count = max(peak, np.abs(actual).max(initial=0)), count + len(actual)
    rms = math.sqrt(squared_error / max(1, count))
    figures = {"snr_db": decibels(math.sqrt(energy), math.sqrt(squared_error)), "rms_error": rms}
    return figures | ({"psnr_db": decibels(peak, rms)} if len(truth.shape) == 2 else {})


def reference_warnings(truth: Recording | None, sensor: Declaration) -> list[str]:
    """Say so if the log's digest shows that the reference is not the signal that was acquired."""
    # A log of version 0.2 has a front end mixed into its digest, and other sensors use their own.
    plain = sensor.source_digest if sensor.datasheet == Datasheet() else None
    logged = sensor.signal_digest or plain or b""
    if truth is None or len(logged) != 32 or survey(truth, truth.shape)[1] == logged:
        return []
    return ["the reference does not match the log's digest: it is not the signal that was acquired"]
