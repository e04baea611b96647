"""The codes that results carry. Stored atlases hold these numbers, so they never change."""

import enum


class Stability(enum.IntEnum):
    """The type of a fixed point. 0 is `pending` because an unwritten Zarr chunk reads as 0."""

    PENDING = 0
    ABSENT = 1
    NOT_FOUND = 2
    SINK = 3
    SADDLE = 4
    SOURCE = 5
    NONHYPERBOLIC = 6


class _Code(enum.IntEnum):
    @classmethod
    def _missing_(cls, value: object) -> "_Code | None":
        # A result's code is a JAX array, which not every Python's enum compares with its members.
        return next((each for each in cls if each.value == value), None)


class Regime(_Code):
    """What an orbit does in the long run: the code in `jb.regime`'s result, and in an atlas.

    >>> jb.Regime(2).name
    'PERIODIC'
    """

    PENDING = 0
    FIXED_POINT = 1
    PERIODIC = 2
    QUASIPERIODIC = 3
    CHAOTIC = 4
    UNSTABLE_ORBIT = 5
    DIVERGED = 6
    UNDEFINED = 7
    INFEASIBLE = 8
    UNRESOLVED = 9
    ENTRAINED = 10


# The regimes of an orbit that has failed, and their labels in a dataset.
FAILURES = (Regime.DIVERGED, Regime.UNDEFINED, Regime.INFEASIBLE)
FAILURE_LABELS = tuple(each.name.lower() for each in FAILURES)


class Status(_Code):
    """The `.status` of a pure function's result: 0 for success, else the first failure.

    >>> jb.Status(jb.mle(jb.models.logistic.with_params(r=5)).status).name
    'DIVERGED'
    """

    OK = 0
    DIVERGED = 1
    UNDEFINED = 2
    INFEASIBLE = 3
    NOT_CONVERGED = 4
    UNDERFLOWED = 5
    OTHER_KIND = 6

    @property
    def message(self) -> str:
        """What went wrong and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "Success.",
    Status.DIVERGED: "The orbit ran off to infinity. Start nearer the attractor.",
    Status.UNDEFINED: "The map or its derivative gave NaN. Check its roots and logarithms.",
    Status.INFEASIBLE: "The state is outside the domain. `model.with_domain(None)` allows that.",
    Status.NOT_CONVERGED: "The iteration did not converge. Give a nearer guess.",
    Status.UNDERFLOWED: "A state underflowed to 0, where it could not recover. Declare `growth`.",
    Status.OTHER_KIND: "The bifurcation has ended or changed its kind. Use `jb.bifurcations`.",
}
