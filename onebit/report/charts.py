"""The report's Plotly figures. Plotly reads tags in text, so all outside text is escaped."""

from collections.abc import Iterator
from html import escape
from typing import Any

import numpy as np
import plotly.graph_objects as go
from scipy import signal

from acquisition.source import Samples
from onebit.report.study import Study
from onebit.text import printable

Chart = tuple[str, str, Any]  # a title, a caption and a figure
_COLOURS = ("#1f6fb5", "#d9731a", "#2a9148", "#9356c2", "#c23b3b", "#178f9c")
_GREY = "#b9bec6"
_POINTS, _DOTS, _PIXELS = 24_000, 1200, 512


def safe(text: str) -> str:
    """For a page or a figure."""
    return escape(printable(text), quote=False)


def charts(studies: list[Study]) -> Iterator[Chart]:
    """Every figure that these logs allow."""
    waves = [one for one in studies if one.result.estimate.ndim == 1]
    if waves:
        yield from _waveforms(waves)
    for one in studies:
        if one.result.estimate.ndim == 2:
            yield from _images(one)
    yield _convergence(studies)
    yield from map(_thresholds, studies)
    yield _spending(studies)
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


def _coloured(studies: list[Study]) -> Iterator[tuple[Study, str, str]]:
    for index, one in enumerate(studies):
        yield one, f"{safe(one.name)}: " * (len(studies) > 1), _COLOURS[index % len(_COLOURS)]


def _extremes(values: Samples, points: int) -> np.ndarray:
    """The indices of each stretch's lowest and highest sample, so that no peak is lost."""
    if len(values) <= points:
        return np.arange(len(values))
    width = -(-2 * len(values) // points)
    rows = np.nan_to_num(np.pad(values, (0, -len(values) % width), "edge")).reshape(-1, width)
    picks = (
        np.sort(np.column_stack([rows.argmin(1), rows.argmax(1)]))
        + width * np.arange(len(rows))[:, None]
    )
    return np.asarray(np.minimum(picks.ravel(), len(values) - 1))


def _waveforms(studies: list[Study]) -> Iterator[Chart]:
    timed = all(one.result.rate for one in studies)
    x, unit, points = (
        "time (s)" if timed else "sample",
        safe(studies[0].result.unit),
        _POINTS // (2 + len(studies)),
    )
    waves, errors = _figure(x, unit), _figure(x, unit)
    for one, label, colour in _coloured(studies):
        estimate, rate = one.result.estimate, one.result.rate if timed else 1
        keep = _extremes(estimate, points)
        time = (one.result.first_sample + keep) / (rate or 1)
        if one.truth is not None:
            if one is studies[0]:
                _line(waves, time, one.truth[keep], "signal", _GREY, width=5)
            worst = _extremes(estimate - one.truth, points)
            _line(
                errors,
                (one.result.first_sample + worst) / (rate or 1),
                (estimate - one.truth)[worst],
                f"{label}error",
                colour,
            )
        _line(waves, time, estimate[keep], f"{label}estimate", colour)
    thinned = " A signal this long shows only the extremes of each short stretch."
    caption = "Drag to zoom, and double-click to go back." + thinned * any(
        len(one.result.estimate) > points for one in studies
    )
    yield "Estimate", caption, waves
    if errors.data:
        yield "Error", "The estimate less the signal.", errors


def _images(one: Study) -> Iterator[Chart]:
    estimate, (rows, columns) = one.result.estimate, one.header.sensor.frame
    height, width = estimate.shape
    step, across = -(-max(height, width) // _PIXELS), -(-width // columns)

    def by_tile(values: Any) -> Any:
        tiles = np.full(across * -(-height // rows), np.nan)
        part = tiles[one.header.first_frame :][: len(values)]
        part[:] = values[: len(part)]
        grid = {"x0": (columns - 1) / 2, "dx": columns, "y0": (rows - 1) / 2, "dy": rows}
        return {"z": tiles.reshape(-1, across), "xgap": across < 65, "ygap": across < 65, **grid}

    def by_pixel(values: Samples) -> Any:
        return {"z": values[::step, ::step].astype(np.float32), "dx": step, "dy": step}

    error = (
        by_tile(one.result.predicted_error)
        if one.truth is None
        else by_pixel(np.abs(estimate - one.truth))
    )
    for title, caption, values, scale in (
        ("Estimate", "Drag to zoom.", by_pixel(estimate), "gray"),
        ("Tiles", "The decisions spent on each.", by_tile(one.result.frame_decisions), "Viridis"),
        (
            "Error map",
            "Predicted, for each tile." if one.truth is None else "The size of each pixel's error.",
            error,
            "Magma",
        ),
    ):
        figure = _figure("", "", autorange="reversed", scaleanchor="x", constrain="domain")
        gaps = {key: int(values.pop(key)) for key in ("xgap", "ygap") if key in values}
        figure.add_heatmap(
            colorscale=scale, colorbar={"exponentformat": "e", "thickness": 12}, **values, **gaps
        )
        yield (
            title,
            f"{safe(one.name)}. {caption}",
            figure.update_layout(height=420, xaxis_constrain="domain"),
        )


def _convergence(studies: list[Study]) -> Chart:
    figure, deepest = _figure("decisions a sample", "error, in dB below r"), 0.0
    for one, label, colour in _coloured(studies):
        courses = list(one.courses.values())
        spent = np.unique(np.concatenate([course.spent for course in courses]))
        spent = spent[spent <= np.median([course.spent[-1] for course in courses]) + 1e-9]
        spent = np.append(0, spent[:: -(-len(spent) // _DOTS)])
        for kind, dash in (("true", "solid"), ("predicted", "dash")):
            if getattr(courses[0], kind):
                curves = [
                    np.interp(
                        spent,
                        [0, *c.spent],
                        [
                            0,
                            *-20
                            * np.log10(np.maximum(getattr(c, kind), 1e-20 * c.radius) / c.radius),
                        ],
                    )
                    for c in courses
                ]
                _line(
                    figure,
                    spent,
                    np.median(curves, axis=0),
                    label + kind,
                    colour,
                    dash=dash,
                    width=2,
                )
                deepest = max(deepest, float(np.median(curves, axis=0).max()))
    _line(figure, [0, deepest / 6.02], [0, deepest], "6.02 dB a decision", "black", dash="dot")
    return (
        "Error by stage",
        "The median over the frames that can be chosen below. "
        "Only structure in the signal gets above the dotted line.",
        figure,
    )


def _thresholds(one: Study) -> Chart:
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


def _spending(studies: list[Study]) -> Chart:
    figure = _figure("frame", "decisions", rangemode="tozero")
    for one, label, colour in _coloured(studies):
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


def _spectra(studies: list[Study]) -> Chart:
    timed = all(one.result.rate for one in studies)
    figure = _figure("frequency (Hz)" if timed else "cycles a sample", "power density (dB)")
    for one, label, colour in _coloured(studies):
        estimate = one.result.estimate
        parts = {"estimate": (estimate - np.nanmean(estimate), "solid")}
        if one.truth is not None:
            parts["error"] = (estimate - one.truth, "dot")
        for name, (values, dash) in parts.items():
            length = min(len(values), 4096, max(64, len(values) // 4))
            x, power = signal.welch(
                np.nan_to_num(values),
                (one.result.rate or 1) if timed else 1,
                "blackmanharris",
                length,
            )
            _line(
                figure, x, 10 * np.log10(np.maximum(power, 1e-300)), label + name, colour, dash=dash
            )
    return "Spectrum", "", figure
