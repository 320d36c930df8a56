"""The estimators of one batch, fed with logged blocks. The controller and the decoder share it.

A short frame's padding is known, so its estimator gets only the valid samples and their columns
of A. No method need know of padding, and none spends decisions on it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from acquisition.estimation.outcome import Outcome
from acquisition.estimation.plan import Plan, allowance
from acquisition.estimation.troubles import target_errors, troubles_of
from protocol.errors import FormatError
from protocol.matrix import MeasurementMatrix
from protocol.records import Block, Frames
from reconstruction import dictionaries
from reconstruction.arrays import Flags, Indices, Matrix, Vector
from reconstruction.estimator import CALIBRATION, DacScale, Estimator, Prior, Problem, Stage

_SLACK = 1.25


@dataclass(frozen=True)
class _Group:
    """The frames of one valid extent."""

    members: Indices  # positions in the batch
    columns: Indices | None  # of A, if the frames are short
    estimator: Estimator


class Batch:
    """Every array here has an entry for each frame."""

    def __init__(self, plan: Plan, matrix: MeasurementMatrix, record: Frames, prior: Prior) -> None:
        self.record = record
        self._plan, self._matrix = plan, matrix
        count = len(record.starts)
        self.samples: Indices = record.valid.prod(axis=1, dtype=np.int64)
        self.blocks: Indices = np.zeros(count, np.int64)  # taken in so far
        self.block_size: Indices = np.zeros(count, np.int64)
        self.stages: Indices = np.zeros(count, np.int64)
        self.group: Indices = np.zeros(count, np.int64)
        self._position: Indices = np.zeros(count, np.int64)  # within the group
        self._clipped: Flags = np.zeros(count, bool)  # in much of the latest block
        self._groups: list[_Group] = []
        self._stage: tuple[tuple[int, int], Matrix] | None = None
        ungrouped = np.ones(count, bool)
        while ungrouped.any():
            extent = record.valid[ungrouped.argmax()]
            members = np.flatnonzero((record.valid == extent).all(axis=1))
            self._add_group(members, tuple(extent.tolist()), prior)
            ungrouped[members] = False

    def _add_group(self, members: Indices, extent: tuple[int, ...], prior: Prior) -> None:
        plan, frame = self._plan, self._plan.header.sensor.frame
        columns = None
        if extent != frame:
            columns = np.arange(prod(frame)).reshape(frame)[tuple(map(slice, extent))].reshape(-1)
        problem = _problem(plan, extent, columns)
        frames: Sequence[int] = (self.record.frame + members).tolist()
        self.block_size[members], self.stages[members] = problem.block_size, problem.stages
        self.group[members], self._position[members] = len(self._groups), np.arange(len(members))
        if columns is not None:  # only what is known of the front end holds for any frame
            prior = {key: value for key, value in prior.items() if key == CALIBRATION}
        estimator = plan.method.estimator(problem, frames, prior)
        self._groups.append(_Group(members, columns, estimator))

    def _gather(self, name: str) -> np.typing.NDArray[np.generic]:
        parts = [getattr(group.estimator, name) for group in self._groups]
        whole: np.typing.NDArray[np.generic] = parts[0]
        if len(parts) > 1:
            whole = np.empty(len(self.blocks), whole.dtype)
            for group, part in zip(self._groups, parts, strict=True):
                whole[group.members] = part
        return whole

    @property
    def predicted_error(self) -> Vector:
        """Of each frame's ℓ₂ norm."""
        return np.asarray(self._gather("predicted_error"), float)

    @property
    def exhausted(self) -> Flags:
        """Where more decisions would not help."""
        return np.asarray(self._gather("exhausted"), bool)

    @property
    def diverged(self) -> Flags:
        """Where the decisions contradict the estimate."""
        return np.asarray(self._gather("diverged"), bool)

    @property
    def off_target(self) -> Flags:
        """Where a target error is set and not yet met."""
        return self.predicted_error > target_errors(self._plan.header, self.samples)

    def first_row(self, block: int) -> int:
        """Where a block starts in A. A short frame may use only its first rows."""
        return block * self._plan.header.settings.block_size

    def stage_for(self, members: Indices, block: int) -> tuple[Estimator, Stage]:
        """The estimator of some frames of one group, and what it needs for a block."""
        index = int(self.group[members[0]])
        group = self._groups[index]
        if self._stage is None or self._stage[0] != (index, block):
            self._stage = None  # hold one block of A at a time
            rows = self._matrix.rows(self.first_row(block), group.estimator.problem.block_size)
            if group.columns is not None:
                rows = np.ascontiguousarray(rows[:, group.columns])
            self._stage = (index, block), rows
        positions = members if len(self._groups) == 1 else self._position[members]
        return group.estimator, Stage(block, self._stage[1], positions)

    def thresholds(self, members: Indices, block: int) -> Matrix:
        """The method's thresholds for frames of one group that are all due this block."""
        estimator, stage = self.stage_for(members, block)
        return estimator.thresholds(stage)

    def update(self, block: Block, wanted: Flags | None = None) -> None:
        """Take in a whole block, for those of its frames that have had every block before it."""
        members = block.members.astype(np.int64)
        if members[-1] >= len(self.blocks):
            raise FormatError(f"block {block.block} names a frame beyond its batch")
        if (
            block.row != self.first_row(block.block)
            or block.total != self.block_size[members[0]]
            or (len(self._groups) > 1 and np.ptp(self.group[members]) > 0)
        ):
            raise FormatError(f"block {block.block} does not use the rows that the header fixes")
        thresholds, decisions = self._plan.header.sensor.applied(block.thresholds), block.decisions
        due = self.blocks[members] == block.block
        if wanted is not None:
            due &= wanted[members]
        if not due.all():
            members, thresholds, decisions = members[due], thresholds[due], decisions[due]
        if len(members):
            estimator, stage = self.stage_for(members, block.block)
            estimator.update(stage, thresholds, decisions)
            self.blocks[members] = block.block + 1
            if dac := self._plan.header.sensor.datasheet.dac:  # it lay beyond an end of the DAC
                beyond = block.thresholds[due] == np.where(decisions > 0, 2**dac.bits - 1, 0)
                self._clipped[members] = beyond.mean(axis=1) > 0.4

    def conclude(self, short: Flags, after: int | None) -> Outcome:
        """The estimates. `short` marks frames whose blocks did not all arrive.

        `after` is the index at which the batch before ended, if that is known.
        """
        sensor, record = self._plan.header.sensor, self.record
        estimates = np.zeros((len(self.blocks), sensor.size))
        on_target = ~self.off_target
        for group in self._groups:
            group.estimator.conclude()
            where = group.members if group.columns is None else np.ix_(group.members, group.columns)
            estimates[where] = group.estimator.estimates
        estimates += sensor.centre
        error, target = self.predicted_error, target_errors(self._plan.header, self.samples)
        # A frame that stopped at its target is not sent back over it by a last small change.
        error = np.where(on_target & (error < _SLACK * target), np.minimum(error, target), error)
        troubles = troubles_of(
            self._plan.header,
            record,
            self.blocks,
            error,
            self.diverged | self._clipped,
            short,
            after,
        )
        troubles["noisy"] = np.asarray(self._gather("noisy"), bool)
        found = self._groups[0].estimator.calibration()
        volts = {name: sensor.datasheet.gain * value for name, value in found.items()}
        estimates[troubles["missing"]] = np.nan
        error = np.where(troubles["missing"], np.nan, error)
        return Outcome(
            sensor, record, estimates, error, self.blocks * self.block_size, troubles, volts
        )

    def learnt(self) -> Prior:
        """What the full frames taught the method."""
        full = [group for group in self._groups if group.columns is None]
        return full[0].estimator.learnt() if full else {}


def _problem(plan: Plan, extent: tuple[int, ...], columns: Indices | None) -> Problem:
    sensor, settings, size = plan.header.sensor, plan.header.settings, prod(extent)
    dac = sensor.datasheet.dac
    block_size, stages = settings.block_size, settings.stages
    if columns is not None and settings.bits_per_sample is not None:
        block_size = max(1, block_size * size // sensor.size)
        stages = min(stages, allowance(settings.bits_per_sample, size) // block_size)
    if plan.own is None:
        dictionary = dictionaries.from_name(settings.dictionary, extent)
    else:
        dictionary = (
            plan.own if columns is None else dictionaries.Dictionary(plan.own.atoms[:, columns])
        )
    return Problem(
        shape=extent,
        dictionary=dictionary,
        radius=sensor.radius(size),
        block_size=block_size,
        stages=stages,
        sparsity=settings.sparsity if columns is None else None,  # s describes a whole frame
        solver=settings.solver,
        seed=settings.seed,
        noise=sensor.datasheet.noise,
        flip=sensor.datasheet.flip,
        dac=DacScale(dac.bits, dac.low, dac.step) if dac else None,
        analogue=sensor.datasheet.analogue,
        memo=plan.memo if columns is None else {},
        constants=settings.constants,
    )
