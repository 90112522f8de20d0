"""Linear and mixed-integer programs in HiGHS."""

import math
from concurrent.futures import Future
from threading import Thread
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from megate.errors import MegateError
from megate.model import Paths, Tunnels
from megate.model.arrays import Bools, Floats

_INTERIOR_POINT_FROM = 5000  # columns; simplex is the faster below this
_LENGTHY_FROM = 5000  # columns; smaller programs end too soon to be worth a thread


class SolverError(MegateError):
    """HiGHS ended without an optimum."""


class InfeasibleError(SolverError):
    """No point meets the constraints."""


class OutOfTimeError(SolverError):
    """The time limit came before a result."""


class Optimum(NamedTuple):
    x: Floats
    duals: Floats  # of the rows: the gain from raising each one's limit; zeros for a MILP
    value: float


def maximize(
    gain: Floats,
    matrix: Any,
    row_upper: Floats,
    *,
    row_lower: Floats | float = -math.inf,
    lower: Floats | float = 0.0,
    upper: Floats | float = math.inf,
    integer: Bools | None = None,
    seconds: float = math.inf,
    **highs_options: object,
) -> Optimum:
    """Maximise gain·x with row_lower ≤ matrix·x ≤ row_upper and lower ≤ x ≤ upper."""
    columns = sparse.csc_array(matrix)
    row_count, column_count = columns.shape
    if not column_count:
        if np.any(row_upper < 0) or np.any(np.asarray(row_lower) > 0):
            raise InfeasibleError("the constraints cannot all be met")
        return Optimum(np.zeros(0), np.zeros(row_count), 0.0)
    program = highspy.HighsLp()
    program.num_row_, program.num_col_ = row_count, column_count
    program.sense_, program.col_cost_ = highspy.ObjSense.kMaximize, gain
    program.col_lower_, program.col_upper_ = np.full(column_count, lower), np.full(column_count, upper)
    program.row_lower_, program.row_upper_ = np.full(row_count, row_lower), row_upper
    entries = program.a_matrix_
    entries.start_, entries.index_, entries.value_ = columns.indptr, columns.indices, columns.data
    options: dict[str, object] = {"output_flag": False, "time_limit": float(seconds)}
    if integer is not None:
        program.integrality_ = [highspy.HighsVarType(int(whole)) for whole in integer]
    elif column_count >= _INTERIOR_POINT_FROM:
        options["solver"] = "ipm"

    highs = highspy.Highs()
    for name, value in (options | highs_options).items():
        if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise SolverError(f"HiGHS does not accept {name} = {value!r}")
    if highs.passModel(program) == highspy.HighsStatus.kError:
        raise SolverError("HiGHS refused the program: a number in it is too large or not finite")
    return run(highs)


def run(highs: Any) -> Optimum:
    """Solve the program that a `Highs` holds, from its last basis if it has one."""
    if highs.getNumCol() < _LENGTHY_FROM:
        highs.run()
    else:
        _run_aside(highs)
    _require_optimum(highs)
    solution = highs.getSolution()
    duals = np.array(solution.row_dual) if solution.dual_valid else np.zeros(highs.getNumRow())
    return Optimum(np.array(solution.col_value), duals, highs.getObjectiveValue())


def _run_aside(highs: Any) -> None:
    """Python sees no signal while HiGHS runs, so Ctrl-C works only if this thread merely waits."""
    done: Future[None] = Future()

    def work() -> None:
        try:
            done.set_result(highs.run())
        except Exception as error:
            done.set_exception(error)

    Thread(target=work, daemon=True).start()
    done.result()


def _require_optimum(highs: Any) -> None:
    status, statuses = highs.getModelStatus(), highspy.HighsModelStatus
    if status == statuses.kInfeasible:
        raise InfeasibleError("the constraints cannot all be met")
    if status == statuses.kTimeLimit:
        raise OutOfTimeError("HiGHS reached the time limit before an optimum")
    if status != statuses.kOptimal:
        raise SolverError(f"HiGHS ended without an optimum: {highs.modelStatusToString(status)}")


def link_matrix(paths: Paths, link_count: int) -> Any:
    """Links × paths: 1 where the path takes the link."""
    ones = np.ones(len(paths.links))
    return sparse.csc_array((ones, paths.links, paths.offsets), (link_count, len(paths)), copy=True)


def pair_matrix(tunnels: Tunnels) -> Any:
    """Pairs × paths: 1 where the path is the pair's."""
    count = len(tunnels.paths)
    return sparse.csr_array(
        (np.ones(count), np.arange(count), tunnels.first), (len(tunnels), count), copy=True
    )
