"""The report's figures of an image."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from onebit.report.decoded import DecodedLog
from onebit.report.figures import Chart, marks_of, predicted, safe
from onebit.report.reducing import block_maxima, difference, slices

_PIXELS = 512  # along a side


def image_charts(one: DecodedLog) -> Iterator[Chart]:
    """The estimate, each tile's decisions and error, and with a reference each pixel's error."""
    estimate, unit = one.estimate, one.unit
    step = -(-max(estimate.shape) // _PIXELS)
    strips = slices(estimate.shape[0], step, estimate.shape[1])

    def chart(title: str, caption: str, bar: str, scale: str, values: dict[str, Any]) -> Chart:
        rows = {"autorange": "reversed", "scaleanchor": "x", "constrain": "domain"}
        title_of_bar = {"text": safe(bar), "side": "right"}
        colorbar = {"exponentformat": "e", "thickness": 12, "title": title_of_bar}
        trace = {"type": "heatmap", "colorscale": scale, "colorbar": colorbar, **values}
        axes = "column (pixels)", "row (pixels)"
        return Chart(title, f"{one.label}. {caption}", *axes, rows, [trace], marks_of([one]))

    thinned = [estimate.read(*strip)[::step, ::step].copy() for strip in strips]
    pixels = {"z": np.vstack(thinned), "dx": step, "dy": step}
    cut = f"It shows one pixel in {step * step}." if step > 1 else "With a mouse, drag to zoom."
    yield chart("Estimate", cut, f"value ({unit})", "Greys", pixels)
    spent = _by_tile(one, one.result.frame_decisions, "decisions")
    yield chart(
        "Tiles",
        "The decisions spent on each.",
        "decisions",
        "Viridis",
        spent | {"zmin": 0, "zmax": int(one.result.frame_decisions.max())},
    )
    errors = _by_tile(one, one.frame_rms, "rms error")
    caption = f"The {'true error' if one.truth else predicted(one, 'error')} of each."
    yield chart("Error per tile", caption, f"rms error ({unit})", "Viridis", errors)
    if one.truth is not None:
        error = difference(estimate, one.truth)
        parts = [block_maxima(np.abs(error.read(*strip)), step) for strip in strips]
        largest = np.vstack(parts)
        grid = {"z": largest, "dx": step, "dy": step, "x0": (step - 1) / 2, "y0": (step - 1) / 2}
        caption = f"The largest in each {step}×{step} pixels." if step > 1 else "Of each pixel."
        yield chart("Error map", caption, f"size of the error ({unit})", "Viridis", grid)


def _by_tile(one: DecodedLog, values: Any, what: str) -> dict[str, Any]:
    (height, width), (rows, columns) = one.result.estimate.shape, one.plan.header.sensor.frame
    across = -(-width // columns)
    tiles = np.full(across * -(-height // rows), np.nan)
    part = tiles[one.frames[0] :][: len(values)]
    part[:] = np.where(np.isinf(values), np.nan, values)[: len(part)]
    return {
        "z": tiles.reshape(-1, across),
        "customdata": np.arange(len(tiles)).reshape(-1, across),
        "hovertemplate": f"tile %{{customdata}}<br>{what} %{{z:.4~g}}<extra></extra>",
        "x0": (columns - 1) / 2,
        "dx": columns,
        "y0": (rows - 1) / 2,
        "dy": rows,
        **dict.fromkeys(("xgap", "ygap"), int(across < 65)),
    }
