"""What a solver says about its answer."""

import enum


class SolverStatus(enum.IntEnum):
    """Why `dare`, `dlyap` or `robust_gain` did or did not succeed.

    Example:
        >>> jl.SolverStatus(int(jl.dlyap(2, 1).status)).name
        'UNSTABLE'
    """

    OK = 0
    NOT_FINITE = 1
    UNSTABLE = 2
    SINGULAR = 3
    INACCURATE = 4
    INFEASIBLE = 5
    INVALID = 6

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    SolverStatus.OK: "Verified: finite, a small residual and a stable loop.",
    SolverStatus.NOT_FINITE: "An input holds NaN or infinity.",
    SolverStatus.UNSTABLE: (
        "No stable loop was found. For dlyap, A is unstable. For dare, check that (A, B) can be "
        "stabilised and that Q sees every mode on the unit circle."
    ),
    SolverStatus.SINGULAR: "R + B'PB is singular, so the gain is not determined. Give every input a cost.",
    SolverStatus.INACCURATE: "The residual stayed large. Rescale the problem, or use float64.",
    SolverStatus.INFEASIBLE: "No one gain can be certified for all these models. Get more data, or allow less error.",
    SolverStatus.INVALID: (
        "D, R and the noise's covariance must be positive definite, and Q semidefinite. Spectral bounds must not be "
        "negative, and gamma must lie between 0 and 1."
    ),
}
