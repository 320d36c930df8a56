"""A sweep's plot: the median SNR along one option, in a band from the worst trial to the best."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from onebit.studies.points import DECISIONS, SweepPoint, curves_along, describe, is_numeric

_MOST_CURVES = 20
_MOST_TICKS = 12


def draw_sweep(
    everything: list[SweepPoint],
    varied: dict[str, list[Any]],
    x: str | None,
    reach: float | None,
    enob: bool,
) -> Figure:
    """A curve for each combination of the other options."""
    x = x or max(varied, key=lambda key: (is_numeric(varied[key]), len(varied[key])), default="")
    values, curves = varied.get(x, ["all trials"]), curves_along(everything, x)
    if x == DECISIONS:
        values = sorted({point.decisions_per_sample for point in everything} - {None})
    figure = Figure(figsize=(9, 5), layout="constrained")
    axes = figure.subplots()
    places = _lay_out(axes, values, ticked=x != DECISIONS)
    for index, (settings, points) in enumerate(curves[:_MOST_CURVES]):
        style = {
            "color": f"C{index}",
            "marker": "os"[index // 10],
            "label": _plain(describe(settings)),
        }
        along = {
            places[at]: point.figures(enob)
            for point in points
            if (at := _value(point, x)) in places
        }
        if is_numeric(values):
            _draw_band(axes, dict(sorted(along.items())), style)
        else:
            shift = 0.5 * ((index + 0.5) / min(len(curves), _MOST_CURVES) - 0.5)
            _draw_bars(axes, {place + shift: point for place, point in along.items()}, style)
    if reach is not None:
        axes.axhline(
            reach, color="0.3", linestyle=":", label=f"{reach:g} {'bits' if enob else 'dB'}"
        )
    axes.set(
        xlabel="decisions per sample" if x == DECISIONS else x,
        ylabel="ENOB (bits)" if enob else "SNR (dB)",
    )
    axes.set_title(_title(everything, len(curves)), fontsize="medium")
    axes.grid(alpha=0.3)
    if len(curves) > 1 or reach is not None:
        figure.legend(loc="outside right upper", fontsize="small")
    return figure


def _value(point: SweepPoint, x: str) -> Any:
    return point.decisions_per_sample if x == DECISIONS else point.settings.get(x, "all trials")


def _lay_out(axes: Axes, values: list[Any], ticked: bool) -> dict[Any, float]:
    """Set up the horizontal axis, and say where on it each value lies."""
    if not is_numeric(values):
        axes.set_xticks(range(len(values)), [_plain(str(value)) for value in values])
        axes.set_xlim(-0.5, len(values) - 0.5)
        return {value: place for place, value in enumerate(values)}
    positive = [value for value in values if value > 0]
    if positive and min(values) >= 0 and max(values) >= 30 * min(positive):
        if len(positive) == len(values):
            axes.set_xscale("log")
        else:
            axes.set_xscale("symlog", linthresh=min(positive))
    if ticked and len(values) <= _MOST_TICKS:
        axes.set_xticks(values, [f"{value:g}" for value in values])
        axes.minorticks_off()
    return {value: value for value in values}


def _figures(points: dict[float, Any]) -> tuple[list[float], ...]:
    """The worst, median and best. A point whose trials all failed leaves a gap."""
    triples = list(points.values())
    return tuple(np.array(triples, float).reshape(-1, 3).T.tolist())  # None becomes NaN


def _draw_band(axes: Axes, points: dict[float, Any], style: dict[str, Any]) -> None:
    worst, middle, best = _figures(points)
    axes.fill_between(list(points), worst, best, color=style["color"], alpha=0.2, linewidth=0)
    axes.plot(list(points), middle, markersize=4, **style)


def _draw_bars(axes: Axes, points: dict[float, Any], style: dict[str, Any]) -> None:
    worst, middle, best = _figures(points)
    axes.vlines(list(points), worst, best, color=style["color"], alpha=0.4, linewidth=4)
    axes.plot(list(points), middle, linestyle="", markersize=5, **style)


def _title(points: list[SweepPoint], curves: int) -> str:
    trials, failed = points[0].trials, sum(point.failed for point in points)
    parts = [
        f"median of {trials:,} trials, from worst to best" if trials > 1 else "one trial per point"
    ]
    if failed:
        parts.append(f"{failed:,} failed and left out")
    if curves > _MOST_CURVES:
        parts.append(f"the first {_MOST_CURVES} of {curves:,} curves")
    return "; ".join(parts)


def _plain(text: str) -> str:
    return text.replace("$", r"\$")
