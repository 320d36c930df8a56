"""The report's Plotly figures. Plotly reads tags in text, so all outside text is escaped."""

from collections.abc import Iterator
from html import escape
from typing import Any

import numpy as np
import plotly.graph_objects as go
from scipy import signal

from acquisition.sensor.source import Samples
from onebit.report.decoded import Course, DecodedLog
from onebit.text import printable

Chart = tuple[str, str, Any]  # a title, a caption and a figure
_COLOURS = ("#1f6fb5", "#d9731a", "#2a9148", "#9356c2", "#c23b3b", "#178f9c")
_GREY = "#b9bec6"
_POINTS, _DOTS, _PIXELS = 24_000, 1200, 512


def safe(text: str) -> str:
    """For a page or a figure."""
    return escape(printable(text), quote=False)


def charts(logs: list[DecodedLog]) -> Iterator[Chart]:
    """Every figure that these logs allow."""
    waves = [one for one in logs if one.result.estimate.ndim == 1]
    if waves:
        yield from _waveforms(waves)
    for one in logs:
        if one.result.estimate.ndim == 2:
            yield from _images(one)
    if projections := [one for one in logs if one.courses]:
        yield _convergence(projections)
        yield from map(_thresholds, projections)
    if any(one.search for one in logs):
        yield from _searches(logs)
    yield _spending(logs)
    if waves:
        yield _spectra(waves)


def _figure(x: str, y: str, **y_axis: Any) -> Any:
    layout = {
        "template": "simple_white",
        "height": 340,
        "margin": {"l": 10, "r": 10, "t": 10, "b": 10},
        "legend": {"orientation": "h", "y": 1, "yanchor": "bottom"},
        "xaxis": {"title": x, "automargin": True, "exponentformat": "e"},
        "yaxis": {"title": y, "automargin": True, "exponentformat": "e", **y_axis},
    }
    return go.Figure(layout=layout)


def _line(figure: Any, x: Any, y: Any, name: str, colour: str, **style: Any) -> None:
    figure.add_scatter(
        x=np.asarray(x),
        y=np.asarray(y),
        name=name,
        mode="lines",
        line={"color": colour, "width": 1.3, **style},
    )


def _coloured(logs: list[DecodedLog]) -> Iterator[tuple[DecodedLog, str, str]]:
    for index, one in enumerate(logs):
        yield one, f"{safe(one.name)}: " if len(logs) > 1 else "", _COLOURS[index % len(_COLOURS)]


def _extremes(values: Samples, points: int) -> np.ndarray:
    """The indices of each stretch's lowest and highest sample, so that no peak is lost."""
    if len(values) <= points:
        return np.arange(len(values))
    width = -(-2 * len(values) // points)
    rows = np.nan_to_num(np.pad(values, (0, -len(values) % width), "edge")).reshape(-1, width)
    pairs = np.sort(np.column_stack([rows.argmin(1), rows.argmax(1)]))
    picks = pairs + width * np.arange(len(rows))[:, None]
    return np.asarray(np.minimum(picks.ravel(), len(values) - 1))


def _waveforms(logs: list[DecodedLog]) -> Iterator[Chart]:
    timed, points = all(one.result.rate for one in logs), _POINTS // (2 + len(logs))
    x, unit = "time (s)" if timed else "sample", safe(logs[0].result.unit)
    waves, errors = _figure(x, unit), _figure(x, unit)
    for one, label, colour in _coloured(logs):
        estimate, first = one.result.estimate, one.result.first_sample
        rate, keep = (timed and one.result.rate) or 1, _extremes(estimate, points)
        if one.truth is not None:
            if one is logs[0]:
                _line(waves, (first + keep) / rate, one.truth[keep], "signal", _GREY, width=5)
            error = estimate - one.truth
            worst = _extremes(error, points)
            _line(errors, (first + worst) / rate, error[worst], f"{label}error", colour)
        _line(waves, (first + keep) / rate, estimate[keep], f"{label}estimate", colour)
    caption = "Drag to zoom, and double-click to go back."
    if any(len(one.result.estimate) > points for one in logs):
        caption += " A signal this long shows only the extremes of each short stretch."
    yield "Estimate", caption, waves
    if errors.data:
        yield "Error", "The estimate less the signal.", errors


def _searches(logs: list[DecodedLog]) -> Iterator[Chart]:
    timed = all(one.result.rate for one in logs)
    x, unit = "time (s)" if timed else "sample", safe(logs[0].result.unit)
    guesses, costs = _figure(x, unit), _figure(x, "decisions per sample", rangemode="tozero")
    counts = _figure("decisions on one sample", "share of the samples (%)")
    for one, label, colour in _coloured(logs):
        if one.search is None:
            continue
        signal = one.result.estimate if one.truth is None else one.truth
        rate, keep = (timed and one.result.rate) or 1, _extremes(signal, _POINTS // 4)
        times = (one.result.first_sample + np.arange(len(signal))) / rate
        if not guesses.data:
            name = "estimate" if one.truth is None else "signal"
            _line(guesses, times[keep], signal[keep], name, _GREY, width=5)
        _line(guesses, times[keep], one.search.guesses[keep], f"{label}guess", colour)
        spent = one.search.decisions
        firsts = np.arange(0, len(spent), max(8, len(spent) // _DOTS))
        mean = np.add.reduceat(spent, firsts) / np.diff(firsts, append=len(spent))
        _line(costs, times[firsts], mean, f"{label}mean", colour)
        _line(
            costs,
            times[firsts],
            np.maximum.reduceat(spent, firsts),
            f"{label}worst",
            colour,
            dash="dot",
        )
        values, number = np.unique(spent[~np.isnan(spent)], return_counts=True)
        counts.add_bar(
            x=values, y=100 * number / number.sum(), name=label[:-2], marker_color=colour
        )
    yield "Guess", "What the search expected of each sample, before its first decision.", guesses
    yield "Decisions per sample", "The mean and the worst over each short stretch.", costs
    yield "Their histogram", "A deadline cuts off its tail.", counts


def _images(one: DecodedLog) -> Iterator[Chart]:
    estimate, (rows, columns) = one.result.estimate, one.header.sensor.frame
    height, width = estimate.shape
    step, across = -(-max(height, width) // _PIXELS), -(-width // columns)

    def by_tile(values: Any) -> Any:
        tiles = np.full(across * -(-height // rows), np.nan)
        part = tiles[one.header.first_frame :][: len(values)]
        part[:] = values[: len(part)]
        grid = {"x0": (columns - 1) / 2, "dx": columns, "y0": (rows - 1) / 2, "dy": rows}
        gap = int(across < 65)
        return {"z": tiles.reshape(-1, across), "xgap": gap, "ygap": gap, **grid}

    def by_pixel(values: Samples) -> Any:
        return {"z": values[::step, ::step].astype(np.float32), "dx": step, "dy": step}

    def chart(title: str, caption: str, values: Any, scale: str) -> Chart:
        figure = _figure("", "", autorange="reversed", scaleanchor="x", constrain="domain")
        bar = {"exponentformat": "e", "thickness": 12}
        figure.add_heatmap(colorscale=scale, colorbar=bar, **values)
        figure.update_layout(height=420, xaxis_constrain="domain")
        return title, f"{safe(one.name)}. {caption}", figure

    yield chart("Estimate", "Drag to zoom.", by_pixel(estimate), "gray")
    spent = by_tile(one.result.frame_decisions)
    yield chart("Tiles", "The decisions spent on each.", spent, "Viridis")
    if one.truth is None:
        caption, error = "Predicted, for each tile.", by_tile(one.result.predicted_error)
    else:
        caption, error = "The size of each pixel's error.", by_pixel(np.abs(estimate - one.truth))
    yield chart("Error map", caption, error, "Magma")


def _convergence(logs: list[DecodedLog]) -> Chart:
    figure, deepest = _figure("decisions per sample", "error, in dB below r"), 0.0
    for one, label, colour in _coloured(logs):
        courses = list(one.courses.values())
        spent = np.unique(np.concatenate([course.spent for course in courses]))
        spent = spent[spent <= np.median([course.spent[-1] for course in courses]) + 1e-9]
        spent = np.append(0, spent[:: -(-len(spent) // _DOTS)])
        for kind, dash in (("true", "solid"), ("predicted", "dash")):
            if getattr(courses[0], kind):
                depth = np.median([_depth(c, getattr(c, kind), spent) for c in courses], axis=0)
                _line(figure, spent, depth, label + kind, colour, dash=dash, width=2)
                deepest = max(deepest, float(depth.max()))
    _line(figure, [0, deepest / 6.02], [0, deepest], "6.02 dB per decision", "black", dash="dot")
    caption = (
        "The median over the frames that can be chosen below. "
        "Only structure in the signal gets above the dotted line."
    )
    return "Error by stage", caption, figure


def _depth(course: Course, errors: list[float], spent: Samples) -> Samples:
    """A frame's errors in dB below r, read off at these decisions per sample."""
    below = -20 * np.log10(np.maximum(np.divide(errors, course.radius), 1e-20))
    return np.asarray(np.interp(spent, [0, *course.spent], [0, *below]))


def _thresholds(one: DecodedLog) -> Chart:
    figure = _figure("decision", "|threshold − projection|", type="log")
    for index, course in enumerate(one.courses.values()):
        misses, signs = np.concatenate(course.misses), np.concatenate(course.signs)
        shown = np.arange(0, len(misses), -(-len(misses) // _DOTS))
        for sign, colour in zip((1, -1), _COLOURS, strict=False):
            mine = shown[signs[shown] == sign]
            figure.add_scatter(
                x=mine,
                y=np.abs(misses[mine]),
                name=f"{sign:+d}",
                mode="markers",
                marker={"size": 3, "color": colour},
                visible=index == 0,
            )
    buttons = [
        {
            "label": f"frame {frame}",
            "method": "restyle",
            "args": [{"visible": [i // 2 == index for i in range(len(figure.data))]}],
        }
        for index, frame in enumerate(one.courses)
    ]
    figure.update_layout(
        updatemenus=[{"buttons": buttons, "x": 1, "y": 1, "yanchor": "bottom"}], height=420
    )
    source = "the final estimate" if one.truth is None else "the signal"
    return (
        "Thresholds closing in",
        f"{safe(one.name)}. Each threshold's distance from the projection of {source}.",
        figure,
    )


def _spending(logs: list[DecodedLog]) -> Chart:
    figure = _figure("frame", "decisions", rangemode="tozero")
    for one, label, colour in _coloured(logs):
        spent = one.result.frame_decisions
        keep = _extremes(spent.astype(float), 4000)
        figure.add_scatter(
            x=one.header.first_frame + keep,
            y=spent[keep],
            name=label + "decisions",
            line={"color": colour, "shape": "hvh", "width": 1.3},
            marker_size=4,
        )
    return "Decisions for each frame", "", figure


def _spectra(logs: list[DecodedLog]) -> Chart:
    timed = all(one.result.rate for one in logs)
    figure = _figure("frequency (Hz)" if timed else "cycles per sample", "power density (dB)")
    for one, label, colour in _coloured(logs):
        estimate, rate = one.result.estimate, (timed and one.result.rate) or 1
        parts = {"estimate": (estimate - np.nanmean(estimate), "solid")}
        if one.truth is not None:
            parts["error"] = (estimate - one.truth, "dot")
        for name, (values, dash) in parts.items():
            length = min(len(values), 4096, max(64, len(values) // 4))
            x, power = signal.welch(np.nan_to_num(values), rate, "blackmanharris", length)
            level = 10 * np.log10(np.maximum(power, 1e-300))
            _line(figure, x, level, label + name, colour, dash=dash)
    return "Spectrum", "", figure
