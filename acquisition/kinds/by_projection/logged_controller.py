"""A log as the controller: it asks a live sensor the logged questions."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from acquisition.kinds.by_projection.plan import REQUEST_OVERHEAD, Plan
from acquisition.kinds.by_projection.planner import AnyPlan
from acquisition.kinds.by_projection.solving import solve_batches
from acquisition.kinds.by_search.follower import SearchFollower
from acquisition.kinds.by_search.planner import SearchPlan
from acquisition.kinds.by_search.steps import SearchRun, search_runs
from acquisition.log.walk import LoggedBatch, LogWalk, whole_batches
from acquisition.replay.differences import Checker, DifferenceError
from acquisition.replay.live_sensor import LiveSensor
from protocol import messages, records
from protocol.errors import OnebitError
from protocol.messages import Compare, Convert, Decisions, End, Hello, Hold
from protocol.records import Header, Record
from protocol.transport import Listener


def check_sensor(
    header: Header,
    plan: AnyPlan | None,
    entries: Iterator[Record],
    frames: range,
    checker: Checker,
    listener: Listener,
    timeout: float | None,
) -> None:
    """Replay to the first sensor that connects. With no plan to decode by, there are no margins."""
    sensor, walk = LiveSensor(listener, timeout), LogWalk(header, frames)
    try:
        _check_declaration(header, sensor.hello)
        settings = header.settings
        welcome = messages.Welcome(
            version=1, method=settings.method, batch=1, blocks=settings.stages
        )
        if isinstance(plan, SearchPlan):
            _check_search(search_runs(plan, entries, walk), sensor, welcome, checker)
        else:
            sensor.ask(welcome)
            for batch in whole_batches(walk.events(entries)):
                _check_batch(header, plan, batch, sensor, checker)
        sensor.ask(End(decisions=checker.agreed + checker.excused + checker.differed))
    except OnebitError as error:
        sensor.dismiss(str(error))
        raise


def _check_declaration(header: Header, hello: Hello) -> None:
    logged, live, search = header.sensor, hello.sensor, header.settings.search
    for name in ("frame", "input_range", "norm_bound", *(() if search else ("matrix", "seed"))):
        if getattr(live, name) != getattr(logged, name):
            raise DifferenceError(
                f"the sensor's {name} is {getattr(live, name)}, "
                f"and the log's is {getattr(logged, name)}"
            )
    dac = ((search and hello.search_datasheet) or live.datasheet).dac
    if dac != logged.datasheet.dac:
        raise DifferenceError(f"the sensor's DAC is {dac}, and the log's is {logged.datasheet.dac}")
    if search and not any(name.startswith(search.name) for name in hello.searches or ()):
        raise DifferenceError(f"the sensor cannot run the log's search, {search.name}")
    if search and (unknown := set(search.required or ()) - set(hello.search_keys or ())):
        raise DifferenceError(f"the sensor does not know the log's search setting {min(unknown)}")


def _check_batch(
    header: Header, plan: Plan | None, batch: LoggedBatch, sensor: LiveSensor, checker: Checker
) -> None:
    """A frame at a time, which any sensor can hold."""
    declared, opening, matrix = header.sensor, batch.opening, header.sensor.open_matrix()

    @cache
    def decoded() -> tuple[NDArray[np.float64], dict[str, float]] | None:
        if plan is None:
            return None
        (outcome,) = solve_batches(plan, [opening, *batch.blocks, batch.closing])
        return outcome.estimates - declared.centre, outcome.calibration

    def margins(request: Compare) -> NDArray[np.float64] | None:
        if (known := decoded()) is None:
            return None
        frame = known[0][request.frame - opening.frames.start]
        inputs = matrix.rows(request.row, request.thresholds.size) @ frame
        volts = declared.datasheet.gain * (inputs - declared.applied(request.thresholds[0]))
        return np.asarray(volts + known[1].get("offset", 0.0))

    for frame in opening.frames:
        member = frame - opening.record.frame
        sensor.ask(Hold(frame=frame, count=1, sample=int(opening.record.starts[member])))
        for request, logged in _requests(batch, member, sensor.hello.sensor.max_message):
            reply = sensor.ask(request)
            if not isinstance(reply, Decisions) or reply.decisions.shape != (1, len(logged)):
                raise DifferenceError(
                    f"frame {frame}, block {request.block}, row {request.offset} differs: "
                    "the sensor gave no decisions for it"
                )
            live, rows = reply.decisions[0], request.offset + np.arange(len(logged))
            places = np.column_stack(np.broadcast_arrays(frame, request.block, rows))
            wanted = checker.wants_margins or (live != logged).any()
            found = margins(request) if wanted else None
            checker.check_decisions(places, request.thresholds[0], found, live, logged)
        sensor.ask(messages.Release())


def _requests(
    batch: LoggedBatch, member: int, max_message: int
) -> Iterator[tuple[Compare, NDArray[np.int8]]]:
    """One frame's logged requests, cut to fit the live sensor, each with its decisions."""
    for block in batch.blocks:
        room = (max_message - REQUEST_OVERHEAD - 2) // block.thresholds.itemsize
        for index in np.flatnonzero(block.members == member):
            for offset in range(0, block.total, room):
                request = Compare(
                    frame=block.frame + member,
                    members=np.zeros(1, np.uint16),
                    block=block.block,
                    row=block.row + offset,
                    offset=offset,
                    thresholds=block.thresholds[index : index + 1, offset : offset + room],
                )
                yield request, block.decisions[index, offset : offset + room]


def _check_search(
    runs: Iterator[SearchRun], sensor: LiveSensor, welcome: messages.Welcome, checker: Checker
) -> None:
    """A live search chooses its own thresholds, so each is held against the logged estimate."""
    follower = None
    for run in runs:
        plan, record = run.plan, run.record
        if follower is None:
            follower = SearchFollower(plan)
            follower.frame, follower.length = record.frame, record.start
            follower.carried = record.carried or follower.carried
            sensor.ask(replace(welcome, search=plan.search, carried=follower.carried))
        first = follower.frame
        while follower.frame < run.wanted.stop:
            frame, count = follower.frame, run.wanted.stop - follower.frame
            reply = sensor.ask(Convert(frame=frame, count=count, sample=follower.length))
            if not isinstance(reply, messages.Converted) or (reply.last and not reply.samples):
                raise DifferenceError(f"frame {frame} differs: the sensor gave no decisions for it")
            if reply.samples:
                fresh = reply.fresh or frame % plan.search.stretch == 0
                given: dict[str, Any] = {key: getattr(reply, key) for key in _CONVERTED}
                live = records.Converted(
                    frame=frame, carried=follower.carried if fresh else None, **given
                )
                followed = SearchRun(plan, live, run.wanted, *follower.take(live))
                _check_run(followed, run, (frame - first) * plan.header.sensor.size, checker)


_CONVERTED = ("start", "samples", "decisions")


def _check_run(live: SearchRun, logged: SearchRun, offset: int, checker: Checker) -> None:
    """`offset` is where the live samples begin among the logged ones."""
    sensor, counts = live.plan.header.sensor, live.trace.counts
    owners = np.repeat(np.arange(len(counts)), counts)
    rows = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
    frames = live.record.frame + owners // sensor.size
    own = (frames >= logged.wanted.start) & (offset + owners < logged.record.samples)
    above = logged.trace.centres[offset + owners[own]] - live.trace.thresholds[own]
    checker.check_decisions(
        np.column_stack([frames, owners % sensor.size, rows])[own],
        live.thresholds[own],
        above * live.plan.grid.size * sensor.datasheet.gain,
        live.record.decisions[own],
        np.where(above >= 0, 1, -1).astype(np.int8),
    )
