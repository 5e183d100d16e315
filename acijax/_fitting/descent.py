"""The optimisation loops that `fit` and `calibrate` share."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base.arrays import as_count, as_float, epsilon
from .._base.checks import warn_user
from .._base.progress import progress_bar
from .coordinates import Coordinates
from .objective import Objective
from .parameters import Flat

if TYPE_CHECKING:
    import optax

_STALLED = "the steps stopped making progress"
_AT_ASSUMED_BOUND = (
    "the loss fell to the lower bound that it assumes, so set its `f_min` or `lower_bound` lower"
)
CUT_SHORT = "it was cut short"

# Whether to end a descent at this unbounded point, given the losses up to it.
Cut = Callable[[Flat, list[float]], bool]


class Descent(NamedTuple):
    best: Flat  # in unbounded coordinates
    gradient: Flat
    losses: list[float]
    reason: str
    broke: bool


def check_optimizer(optimizer: "optax.GradientTransformation | None", max_steps: int) -> None:
    as_count(max_steps, "max_steps", least=1)
    if optimizer is None:
        return
    # Not all are a `GradientTransformation`: `MultiSteps` only has the same methods.
    has_methods = all(callable(getattr(optimizer, name, None)) for name in ("init", "update"))
    if not has_methods or isinstance(optimizer, type):
        raise ValueError(
            f"`optimizer` must be from Optax, as in `optax.adam(0.05)`, not {optimizer!r}."
        )


class _Finished(Exception):
    """The descent is over, for this reason."""


class _Log:
    """The points that a descent has accepted, and whether it should go on."""

    def __init__(self, steps: range, patience: int, bar: Any, cut: Cut | None):
        self.steps = steps
        self.patience = patience
        self.bar = bar
        self.cut = cut
        self.losses: list[float] = []
        self.best: tuple[Any, Any] | None = None
        self.idle = 0
        self.broke = ""

    def accept(self, free: Any, value: float, gradient: Any, *, idle: bool | None) -> None:
        """`idle` is whether the step gains next to nothing, or `None` if it cannot tell."""
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            self.broke = "gradient" if np.isfinite(value) else "loss"
            when = f"at step {self.steps.start + len(self.losses)}"
            raise _Finished(
                f"the {self.broke} turned NaN or infinite {when}; this is the best model so far"
            )
        # Within rounding, the later point is the better: the gradient led to it.
        if value <= min(self.losses, default=np.inf) + 4 * epsilon() * abs(value):
            self.best = free, gradient
        self.losses.append(value)
        self.bar.set_postfix_str(f"loss {value:.8g}", refresh=False)
        self.bar.update()
        if idle is not None:
            self.idle = self.idle + 1 if idle else 0
        if self.idle >= self.patience:
            raise _Finished(_STALLED)
        if len(self.losses) == len(self.steps):
            raise _Finished(f"it reached max_steps={self.steps.stop}")
        if self.cut and self.cut(as_float(free), self.losses):
            raise _Finished(CUT_SHORT)


def descend(
    objective: Objective,
    coordinates: Coordinates,
    values: Flat,
    optimizer: "optax.GradientTransformation | None",
    negligible: Callable[[float], float],
    steps: range,
    progress: bool,
    basis: Float[np.ndarray, "p p"] | None = None,
    cut: Cut | None = None,
) -> Descent:
    """Take these `steps` from `values`, until they gain no more than `negligible(loss)`.

    The default optimiser moves along the columns of `basis`, if there is one.
    """
    free = coordinates.release(values)
    reason = _STALLED
    with progress_bar("fit", "step", None, progress, steps.start) as bar:
        log = _Log(steps, 2 if optimizer is None else 20, bar, cut)
        try:
            if optimizer is None:
                _by_lbfgs(objective, coordinates, np.asarray(free, float), basis, negligible, log)
            else:
                _by_optax(objective, coordinates, free, optimizer, negligible, log)
        except _Finished as finished:
            reason = str(finished)
    if log.best is None and steps.start == 0:
        objective.explain(values, log.broke)
    best, gradient = map(as_float, log.best or (free, 0 * free))
    return Descent(best, gradient, log.losses, reason, bool(log.broke))


def _by_lbfgs(
    objective: Objective,
    coordinates: Coordinates,
    first: Float[np.ndarray, " p"],
    basis: Float[np.ndarray, "p p"] | None,
    negligible: Callable[[float], float],
    log: _Log,
) -> None:
    """SciPy's, which runs on the host, so that the loss is compiled once and not into each
    branch of a line search."""
    from scipy.optimize import minimize

    latest: list[Any] = []  # the point last tried, with its loss and gradient

    def loss(moves: np.ndarray) -> tuple[float, np.ndarray]:
        free = first + (moves if basis is None else basis @ moves)
        value, gradient = objective.evaluate(coordinates.constrain(as_float(free)))
        gradient = gradient * np.asarray(coordinates.slopes(as_float(free))[0])
        latest[:] = free, value, gradient
        if not log.losses:
            log.accept(free, value, gradient, idle=False)
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            # A wall, from which the line search backs away.
            assert log.best is not None
            value = log.losses[-1] + np.abs(log.best[1] @ (free - log.best[0]))
            gradient = -log.best[1]
        return value, gradient if basis is None else gradient @ basis

    def accept(_: np.ndarray) -> None:
        log.accept(*latest, idle=log.losses[-1] - latest[1] <= negligible(latest[1]))

    settings = {
        "maxcor": 50,
        "maxls": 40,
        "ftol": 0,
        "gtol": 0,
        "maxiter": len(log.steps),
        "maxfun": 2**30,
    }
    minimize(loss, 0 * first, jac=True, method="L-BFGS-B", callback=accept, options=settings)


def _by_optax(
    objective: Objective,
    coordinates: Coordinates,
    first: Flat,
    optimizer: "optax.GradientTransformation",
    negligible: Callable[[float], float],
    log: _Log,
) -> None:
    from .optimisers import iterates  # Optax is slow to import

    estimates = iterates(objective, coordinates, optimizer, first, restarted=log.steps.start > 0)
    eps = float(jnp.finfo(first.dtype).eps)
    longest = 0.0
    for free, value, gradient, move, held_back in estimates:
        length = float(np.abs(move).max())
        if length == 0 and gradient.any():
            idle = None  # it is accumulating gradients, or its schedule has not begun
        elif length > longest or not np.isfinite(length):
            idle = False  # it may be warming up, or finding its own learning rate
        else:
            small = length <= eps**0.6 * (1 + np.abs(free - first).max())
            idle = bool(small or abs(gradient @ move) <= negligible(value))
        longest = max(longest, length)
        try:
            log.accept(free, value, gradient, idle=idle)
        except _Finished:
            if held_back and not log.broke:
                raise _Finished(_AT_ASSUMED_BOUND) from None
            raise
        if not np.isfinite(length):
            # Some divide by the gradient's norm, so this may well be the minimum.
            raise _Finished("its own step turned NaN or infinite; this is the best model so far")


def conclude(reason: str | None) -> str:
    """Why the optimiser stopped, with a warning to the user unless it converged."""
    if reason is None:
        return "it reached a minimum"
    warn_user(
        f"The optimiser did not converge: {reason}. Try another start, more steps, fewer "
        "parameters or float64 (`jax_enable_x64`)."
    )
    return reason
