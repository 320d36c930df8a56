"""What a user's own matrix cannot see of a frame."""

import numpy as np

from acquisition.estimation.error_budget import Budget, total
from acquisition.estimation.plan import Plan
from reconstruction.arrays import Indices, Matrix, Vector


def blind_directions(plan: Plan, columns: Indices | None) -> Matrix:
    """An orthonormal column for each direction that no usable row touches."""
    sensor, settings = plan.header.sensor, plan.header.settings
    if (key := f"blind directions of {columns is None or columns.tolist()}") not in plan.memo:
        count = sensor.matrix_rows if plan.shares_budget else settings.block_size * settings.stages
        rows = sensor.open_matrix().rows(0, count)
        rows = rows if columns is None else rows[:, columns]
        _, sizes, directions = np.linalg.svd(np.linalg.qr(rows, mode="r"))
        plan.memo[key] = directions[np.count_nonzero(sizes > 1e-10 * sizes[0]) :].T
    return np.asarray(plan.memo[key])


def allow_for(blind: Matrix, radius: float, estimates: Matrix) -> Vector:
    """Each frame's error in those directions, if it is on its bound and lies at random.

    A method's guess there is dropped, in place, if it puts the estimate beyond the bound.
    """
    wild = np.linalg.norm(estimates, axis=1) > radius
    estimates[wild] -= estimates[wild] @ blind @ blind.T
    return np.full(len(estimates), radius * np.sqrt(blind.shape[1] / len(blind)))


def with_unseen(budget: Budget, unseen: Vector) -> Budget:
    """A method may have counted that error already, so the larger figure stands."""
    kept = np.sqrt(1 - (unseen / np.maximum(total(budget), unseen + 1e-300)) ** 2)
    return {cause: kept * part for cause, part in budget.items()} | {"matrix": unseen}
