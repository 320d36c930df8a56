"""One least-squares fit of a converter's bits B to a sine of unknown frequency and phase.

With θ = 2πft + φ, where t counts from the record's middle, it minimises the norm of

    B·w + c + (a + b·t/n)·sin θ + Σₖ (pₖ·cos kθ + qₖ·sin kθ) − cos θ.

The terms a and b are Gauss-Newton steps for φ and f. The sum takes up the source's harmonics, which
would otherwise leak into w. Only the normal equations are held, so memory is small.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from acquisition.sensor.source import Samples
from onebit.bench.sine.fit import phase_gaps, sort_harmonics

Bits = NDArray[np.uint8]  # of shape (conversions, bits), the MSB first
Mask = NDArray[np.bool_]

_CHUNK, _MOST_STEPS = 4096, 8
_RIDGE = 1e-6  # in conversions; it keeps columns that move together solvable
_FEWEST = 4  # conversions that must tell a bit from the others
_LEVELS_PER_BIT = 3  # the distinct levels of the sine that each unknown weight needs
_SIGNIFICANT = 4  # standard errors, from which a harmonic is fitted


@dataclass(frozen=True, eq=False)
class Regression:
    """All amounts are in the unit of the design's weights."""

    weights: Samples  # the design's where they are not measured
    uncertainty: Samples  # one standard deviation; infinite where they are not measured
    frequency: float
    phase: float
    amplitude: float
    harmonics: dict[int, float]  # the amplitude of each one that is significant, by order
    rest: Samples  # for every conversion, fitted or not
    fitted: Mask
    levels: float  # about how many distinct levels of the sine the record has

    @property
    def measured(self) -> Mask:
        return np.isfinite(self.uncertainty)

    @property
    def noise(self) -> float:
        """The rms rest of the fitted conversions, which includes quantisation."""
        return float(self.rest[self.fitted].std())


def weigh(bits: Bits, weights: Samples) -> Samples:
    """B·w, without a copy of B in floats."""
    return np.concatenate([bits[at : at + _CHUNK] @ weights for at in range(0, len(bits), _CHUNK)])


def regress(
    bits: Bits, design: Samples, fitted: Mask, frequency: float, phase: float
) -> Regression:
    """Fit the conversions in `fitted`, from a frequency within a fraction of a bin."""
    length, width = bits.shape
    orders = sort_harmonics(frequency, length)[0]
    gaps = phase_gaps(length, frequency, phase)
    levels = float(np.pi**2 / (gaps @ gaps))
    for _ in range(_MOST_STEPS):
        sine = frequency, phase
        gram = np.asarray(
            sum((z := each[fitted[at]]).T @ z for at, each in _columns(bits, orders, *sine))
        )
        measured, used = _choose_terms(gram, width, levels)
        # The bits that are not measured form one column, with the design's weights.
        together = np.pad(np.where(measured, 0, design), (0, len(used) - width))
        basis = np.column_stack([np.eye(len(used))[:, used], together / design.max()])
        terms, inverse, power = _solve(gram, basis)
        turn, slide = np.arctan(terms[width + 1]), np.clip(terms[width + 2], -1, 1)
        phase, frequency = phase + turn, frequency + slide / (2 * np.pi * length)
        if turn**2 + slide**2 < 1e-4 * power:
            break
    scale, gradient = _scale(terms[:width], design, measured, _centred(gram, width))
    errors = [each @ np.append(terms, -1) for _, each in _columns(bits, orders, *sine)]
    weights = np.where(measured, scale * terms[:width], design)
    spread = scale * (np.eye(width) - np.outer(weights, gradient))
    quantisation, power = design.min() ** 2 / 12, power * scale**2
    # A record that repeats itself repeats its quantisation error, which then does not average out.
    variance = max(power, quantisation) + max(length / levels - 2, 0) * quantisation
    chance = variance * np.diag(spread @ inverse[:width, :width] @ spread.T) / scale**2
    # Noise in the decisions biases a weight: by about σ²/w, and by more if few conversions show it.
    excess, size = max(power - quantisation, 0), np.maximum(abs(weights), design)
    bias = excess * size / (excess + size**2) + np.sqrt(chance / variance) * excess * np.sqrt(
        gram[width, width]
    ) / abs(scale)
    amplitudes = abs(scale) * np.hypot(*terms[width + 3 :].reshape(-1, 2).T)
    return Regression(
        weights=weights,
        uncertainty=np.where(measured, np.sqrt(chance + bias**2), np.inf),
        frequency=float(frequency),
        phase=float(phase),
        amplitude=abs(scale),
        harmonics={k: float(size) for k, size in zip(orders, amplitudes, strict=True) if size},
        rest=scale * np.concatenate(errors),
        fitted=fitted,
        levels=levels,
    )


def _columns(
    bits: Bits, orders: list[int], frequency: float, phase: float
) -> Iterator[tuple[slice, Samples]]:
    """For each chunk of rows: the bits, 1, the two steps, the harmonics, and last cos θ."""
    length = len(bits)
    for start in range(0, length, _CHUNK):
        time = np.arange(start, min(start + _CHUNK, length)) - (length - 1) / 2
        turn = np.exp(1j * (2 * np.pi * (frequency * time % 1) + phase))[:, None]
        powers = np.cumprod(np.tile(turn, max(orders, default=1)), axis=1)
        harmonics = powers.take(np.array(orders, int) - 1, axis=1).view(float)
        steps = np.ones(turn.shape), turn.imag, turn.imag * time[:, None] / length
        part = slice(start, start + _CHUNK)
        yield part, np.hstack([bits[part], *steps, harmonics, turn.real])


def _solve(gram: Samples, basis: Samples) -> tuple[Samples, Samples, float]:
    """The terms within the span of `basis`, their covariance per unit of noise, and that noise."""
    inner = basis.T @ gram[:-1, :-1] @ basis + _RIDGE * np.eye(basis.shape[1])
    inverse = basis @ np.linalg.inv(inner) @ basis.T
    terms = basis @ np.linalg.solve(inner, basis.T @ gram[:-1, -1])
    error = np.append(terms, -1)
    return terms, inverse, max(float(error @ gram @ error / (2 * gram[-1, -1])), 1e-18)


def _centred(gram: Samples, width: int) -> Samples:
    """BᵀB, with each column's mean taken out."""
    sums = gram[width, :width]
    return gram[:width, :width] - np.outer(sums, sums) / gram[width, width]


def _choose_terms(gram: Samples, width: int, levels: float) -> tuple[Mask, Mask]:
    """The bits that the record can separate; and of all the columns, those to fit."""
    count = gram[width, width]
    terms, inverse, power = _solve(gram, np.eye(len(gram) - 1))
    # About how many conversions tell each bit from the others, and how far the sine must reach
    # past the bit's threshold to give so many. Within the noise, chance has picked them.
    telling = 1 / np.diag(np.linalg.inv(_centred(gram, width) + _RIDGE * np.eye(width)))
    reach = (np.pi * telling / count) ** 2 / 2
    measured = (telling >= _FEWEST) & (reach**2 > power) & (levels >= _LEVELS_PER_BIT * width)
    pairs = (each[width + 3 :].reshape(-1, 2).sum(axis=1) for each in (terms**2, np.diag(inverse)))
    size, spread = pairs
    chance = spread * power * max(1, count / levels / 2)
    harmonics = size > _SIGNIFICANT**2 * (chance + power**2)
    return measured, np.concatenate([measured, [True] * 3, harmonics.repeat(2)])


def _scale(terms: Samples, design: Samples, measured: Mask, gram: Samples) -> tuple[float, Samples]:
    """The steps in a unit of the fit, and the gradient of the sum that this holds fixed.

    The measured weights keep the design's sum. But where the other bits together carry more of the
    sine than any one of these, those set the scale, so that the step at their carry stays right.
    """
    others = np.where(measured, 0, design)
    carries = others @ gram @ others >= (np.diag(gram) * design**2)[measured].max(initial=0)
    signs = np.sign(terms) * np.sign(np.sign(terms[measured]).sum() + 0.5)
    gradient = ~measured / others.sum() if carries else signs * measured / design[measured].sum()
    return 1 / float(gradient @ terms or 1.0), gradient * (
        1 if carries else np.sign(gradient @ terms)
    )
