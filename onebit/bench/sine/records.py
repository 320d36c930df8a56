"""What a sine test judges: the conversions in a capture, or those in a log."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from acquisition.kinds.choice import read_plan
from acquisition.log.walk import LogWalk
from acquisition.sensor.source import Samples
from onebit.bench.captures.conversions import read_conversions
from onebit.bench.sine.regression import Bits, weigh
from onebit.bench.sine.weights import checked
from onebit.files.reading import InputOptions
from onebit.logs.sets import one_log
from onebit.results.result import Result
from protocol.errors import OnebitError
from protocol.log_reader import LogReader


@dataclass(frozen=True, eq=False)
class Record:
    """A converter's output. One without fixed codes has no `bits`."""

    samples: Samples
    full_scale: float
    bits: tuple[Bits, Samples] | None = None  # with the design's weights, of which the least is 1
    is_raw: bool = False  # the bits are its decisions, and not the digits of its codes
    warnings: list[str] = field(default_factory=list)


def read_capture(
    path: Path,
    reading: InputOptions,
    decision: str | None,
    clock: str | None,
    resolution: int | None,
    design: ArrayLike | None = None,
    input_range: tuple[float, float] | None = None,
) -> Record:
    """A file of raw bits or of codes. Its samples are in steps."""
    found = read_conversions(path, reading, decision=decision, clock=clock, resolution=resolution)
    bits, codes, notices = found.bits, found.codes, list(found.notices)
    is_raw = bits is not None
    if bits is None:
        if not np.array_equal(codes, np.round(codes)) or abs(codes).max(initial=0) >= 2**32:
            if input_range is None:
                raise OnebitError(
                    f"{path} has neither bits nor whole codes of up to 32 bits: to judge it as a "
                    "signal, give its `input_range`"
                )
            return Record(codes, float(np.ptp(input_range)), warnings=notices)
        codes, is_signed = codes.astype(np.int64), bool(codes.min(initial=0) < 0)
        needed = int(np.maximum(codes, -1 - codes).max(initial=0)).bit_length() + is_signed
        if resolution is None:
            notices.append(f"ENOB takes the codes to have {needed} bits: if not, give `resolution`")
        elif resolution < needed:
            raise OnebitError(f"the codes in {path} have {needed} bits, but `resolution` is fewer")
        width = max(resolution or needed, 2)
        bits = _digits(codes + is_signed * 2 ** (width - 1), width)
    return replace(record_of(bits, design if is_raw else None), is_raw=is_raw, warnings=notices)


def record_of(bits: Bits, design: ArrayLike | None = None) -> Record:
    """Raw bits, as samples in steps."""
    bits, design = checked(bits, design)
    design = design / design.min()
    return Record(weigh(bits, design), design.sum() + 1, (bits, design), is_raw=True)


def logged_record(log: Path, result: Result, is_calibrated: bool = False) -> Record:
    """A log's estimate, with its decisions if it is of `sar`, or else with its codes if any."""
    with LogReader(log) as reader:
        plan = read_plan(reader, None, solving=False)
    sensor, samples = plan.header.sensor, result.estimate
    if sensor.input_range is None:
        raise OnebitError(f"a sine test needs a full scale, and {log} has no input range")
    if not np.isfinite(samples).all():
        raise OnebitError(f"a sine test needs an unbroken record, and samples are missing in {log}")
    record = Record(samples, float(np.ptp(sensor.input_range)), warnings=list(result.warnings))
    if is_calibrated or (found := plan.codes(samples)) is None:
        return record
    if plan.decision_weights:
        bits, design = logged_bits(log)
        return replace(record, bits=(bits, design / design.min()), is_raw=True)
    codes, cells = found
    bits = _digits(codes, max((cells - 1).bit_length(), 2))
    return replace(record, bits=checked(bits, None))


def logged_bits(log: str | os.PathLike[str]) -> tuple[Bits, Samples]:
    """A `sar` log's decisions, in a row for each sample with the MSB first; and their weights."""
    with LogReader(one_log(log)) as reader:
        plan = read_plan(reader, None, solving=False)
        if (design := plan.decision_weights) is None:
            raise OnebitError(
                f"the decisions in {log} have no fixed weights: that needs method sar, with an "
                "input range that fills the DAC's"
            )
        rows: list[Bits] = []
        expected = None
        for step in plan.steps(reader, LogWalk(plan.header)):
            if expected not in (None, step.starts[0]) or (step.counts != len(design)).any():
                raise OnebitError(f"{log} lacks decisions after sample {expected or 0:,}")
            expected = int(step.starts[-1]) + 1
            rows.append((step.decisions > 0).astype(np.uint8).reshape(-1, len(design)))
    return checked(np.concatenate(rows) if rows else np.empty((0, len(design))), design)


def _digits(codes: NDArray[np.int64], width: int) -> Bits:
    return np.column_stack([(codes >> place & 1).astype(np.uint8) for place in range(width)][::-1])
