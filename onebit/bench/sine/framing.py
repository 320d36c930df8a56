"""Find where a serial capture lost or gained bits, so that its rows start within a conversion.

Any sine obeys x[n−1] + x[n+1] = a·x[n] + b. Each block of rows is tested for that under every
framing of the stream, which needs no frequency.
"""

import numpy as np

from acquisition.sensor.source import Samples
from onebit.bench.sine.fit import SHORTEST, strongest
from onebit.bench.sine.regression import Bits, weigh

_BLOCK = 16  # rows
_PURE = 0.95  # the share of a rightly framed stretch's power that is the sine
_MARGIN, _EVIDENCE = 1.0, 12.0  # as logarithms of power ratios: for each block, and for a stretch


def reframe(bits: Bits, design: Samples, first: int = 0) -> tuple[Bits, str | None]:
    """The longest stretch in one framing, framed rightly; and a sentence if that is not all."""
    length, width = bits.shape
    stream, blocks = bits.reshape(-1), (length - 1) // _BLOCK

    def framed(shift: int) -> Bits:
        return stream[shift:][: blocks * _BLOCK * width].reshape(-1, width)

    given, best = _roughness(framed(0), design), (_EVIDENCE, 0, 0, 0)
    # With a constant column as its MSB, any record would look smoother.
    for shift in (column for column in range(1, width) if np.ptp(bits[:, column])):
        gains = np.append(0, np.cumsum(given - _MARGIN - _roughness(framed(shift), design)))
        stop = int((gains - np.minimum.accumulate(gains)).argmax())
        start = int(gains[: stop + 1].argmin())
        best = max(best, (gains[stop] - gains[start], shift, start * _BLOCK, stop * _BLOCK))
    _, shift, start, stop = best
    if not shift:
        return bits, None
    # Swapped bits can look smoother when shifted too, but never like a sine for a whole cycle.
    frequency, power = strongest(codes := weigh(framed(shift)[start:stop], design))
    lasts = frequency * len(codes) >= 1 or (start > 0 and stop == blocks * _BLOCK)
    if power < _PURE * codes.var() or not lasts:
        return bits, None
    is_before = start > stop - start
    low, high = (0, start) if is_before else (start, stop)
    margin = _BLOCK + (high - low) // 32  # a slow sine shows a slip late
    low += 0 if is_before else margin
    part, at = (bits if is_before else framed(shift))[low : max(high - margin, 0)], first + low
    if len(part) >= SHORTEST and (deeper := reframe(part, design, at))[1]:
        return deeper[0], f"{deeper[1]}, and the framing slips elsewhere too"
    count, what = min((width - shift, "lost"), (shift, "gained"))
    where = f"near conversion {first + start:,}" if start else "at the start"
    part, at = (part, at) if len(part) >= SHORTEST else (bits, first)
    return part, (
        f"{'a bit was' if count == 1 else f'{count} bits were'} {what} {where}, which shifts the "
        f"framing from there on: check the clock. The figures are of conversions {at:,} to "
        f"{at + len(part) - 1:,}"
    )


def _roughness(bits: Bits, design: Samples) -> Samples:
    """For each block, the logarithm of the power that no sine explains."""
    codes = weigh(bits, design / design.min()).reshape(-1, _BLOCK)
    x, y = codes[:, 1:-1], codes[:, :-2] + codes[:, 2:]
    x, y = x - x.mean(axis=1, keepdims=True), y - y.mean(axis=1, keepdims=True)
    slope = (x * y).sum(axis=1) / np.maximum((x * x).sum(axis=1), 1e-9)
    return np.asarray(np.log((y - slope[:, None] * x).var(axis=1) + 0.5))
