"""`onebit replay`."""

import sys
from collections.abc import Iterator
from dataclasses import asdict
from typing import Annotated, Any

import typer

import onebit
from onebit.cli.console import notice, report
from onebit.cli.parameters import (
    Frames,
    Insecure,
    Json,
    Log,
    Timeout,
    flag,
)
from onebit.loop.plugins import load, parse_frames
from protocol.errors import OnebitError


def command(
    log: Log,
    *,
    connect: Annotated[str | None, flag("Be the logged sensor, for the controller here.")] = None,
    bind: Annotated[str | None, flag("Be the logged controller, for a sensor.")] = None,
    step: Annotated[bool, flag("Show each stage. The default, with neither.", "--step")] = False,
    frames: Frames = None,
    margin: Annotated[float, flag("Excuse decisions within so many volts of a threshold.")] = 0.0,
    keep_going: Annotated[bool, flag("Go on past a difference.", "--keep-going")] = False,
    method: Annotated[str | None, flag("Your own method or search, if the log is of one.")] = None,
    tolerance: Annotated[float, flag("For thresholds that are not codes, as a share of r.")] = 1e-6,
    insecure: Insecure = False,
    timeout: Timeout = None,
    as_json: Json = False,
) -> None:
    """Check a live end against LOG, and exit 1 if they differ; or step through LOG."""
    if (connect is not None) + (bind is not None) + step > 1:
        raise OnebitError("give only one of --connect, --bind and --step")
    what: dict[str, Any] = {"frames": parse_frames(frames), "method": load(method)}
    if connect is None and bind is None:
        _step_through(onebit.replay_stages(log, **what))
        return
    what |= {"margin": margin, "keep_going": keep_going, "tolerance": tolerance, "timeout": timeout}
    result = onebit.replay(
        log, connect=connect, bind=bind, insecure=insecure, notify=notice, **what
    )
    if as_json:
        report(asdict(result), as_json)
    else:
        print(result)
    raise typer.Exit(1 if result.differed else 0)


def _step_through(stages: Iterator["onebit.ReplayedStage"]) -> None:
    """On a terminal, wait for Enter between stages."""
    import numpy as np

    np.set_printoptions(precision=6, threshold=16, edgeitems=4, linewidth=200)
    for stage in stages:
        signs = "".join("+" if y > 0 else "-" for y in stage.decisions)
        kind = "thresholds" if stage.thresholds.dtype.kind == "f" else "codes"
        print(f"frame {stage.frame}, block {stage.block}, from row {stage.row} of A")
        print(f"  {kind:<11}{stage.thresholds}")
        print(f"  decisions  {signs[:64]}{'…' if len(signs) > 64 else ''}")
        print(f"  estimate   {stage.estimate}\n  predicted error {stage.predicted_error:.3g}")
        if sys.stdin.isatty() and sys.stdout.isatty() and sys.stdin.readline() != "\n":
            return
