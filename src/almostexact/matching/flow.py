"""The flow of least cost from treated cells to control cells, solved by HiGHS.

It is a transportation problem, so the simplex method's answer is in whole units. Pairs can be added,
and the next solution starts from the last.
"""

from typing import Any, NamedTuple

import numpy as np

from almostexact.runtime.arrays import Floats, Ints

_PRIMAL = 4


class Solution(NamedTuple):
    flows: Ints  # by pair, in the order of adding
    worths: Floats  # by treated cell: a new pair helps if its loss plus the price is below this
    prices: Floats  # by control cell


class Flow:
    """A treated unit has `ratio` places, and pays a penalty for each that stays empty.

    The penalty exceeds the loss along any chain of exchanges, and is doubled for a unit's first place.
    So the most treated units are matched, then the most controls, and then the loss is least.
    """

    def __init__(self, treated: Ints, controls: Ints, ratio: int) -> None:
        """`treated` and `controls` are the units of each cell."""
        import highspy

        self.penalty = 2.0 * (min(len(treated), len(controls)) + 1)
        self._controls, self._cells = controls.astype(float), len(treated)
        self._row_of_control = np.full(len(controls), -1)
        self._solver: Any = highspy.Highs()
        self._optimal = highspy.HighsModelStatus.kOptimal
        for name, value in {"output_flag": False, "solver": "simplex", "presolve": "off"}.items():
            self._solver.setOptionValue(name, value)
        self._add_rows(ratio * treated, ratio * treated)
        own = np.arange(self._cells)[:, None]
        self._add_columns(np.full(self._cells, 2 * self.penalty), np.full(self._cells, np.inf), own)
        self._add_columns(np.full(self._cells, self.penalty), (ratio - 1.0) * treated, own)

    def _add_rows(self, least: np.ndarray, most: np.ndarray) -> None:
        starts, none = np.zeros(len(most), np.int32), np.zeros(0)
        self._solver.addRows(
            len(most),
            least.astype(float),
            most.astype(float),
            0,
            starts,
            none.astype(np.int32),
            none,
        )

    def _add_columns(self, costs: Floats, most: Floats, rows: Ints) -> None:
        """`rows` has, for each column, those in which it counts."""
        starts = np.arange(len(costs), dtype=np.int32) * rows.shape[1]
        entries = rows.ravel().astype(np.int32), np.ones(rows.size)
        self._solver.addCols(
            len(costs), costs, np.zeros(len(costs)), most, rows.size, starts, *entries
        )

    def add(self, treated: Ints, controls: Ints, losses: Floats) -> None:
        new = np.unique(controls[self._row_of_control[controls] < 0])
        self._row_of_control[new] = self._solver.getNumRow() + np.arange(len(new))
        self._add_rows(np.full(len(new), -np.inf), self._controls[new])
        rows = np.column_stack([treated, self._row_of_control[controls]])
        self._add_columns(losses, np.full(len(losses), np.inf), rows)

    def solve(self) -> Solution:
        self._solver.run()
        assert self._solver.getModelStatus() == self._optimal
        # New pairs leave this flow feasible, which suits the primal method; the dual one can stall.
        self._solver.setOptionValue("simplex_strategy", _PRIMAL)
        found = self._solver.getSolution()
        duals, flows = np.array(found.row_dual), np.array(found.col_value)[2 * self._cells :]
        prices = np.maximum(-np.append(duals, 0)[self._row_of_control], 0)
        return Solution(np.rint(flows).astype(np.int64), duals[: self._cells], prices)
