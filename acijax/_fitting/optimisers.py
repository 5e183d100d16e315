"""One way to drive all of Optax's optimisers, which differ in what they must be given."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from .._base.arrays import as_float, epsilon
from .._execution.execute import execute
from .coordinates import Coordinates
from .objective import Objective
from .parameters import Flat

# The keywords that an optimiser's `update` may require. Some refuse those that they do not use,
# so each is given the first set that it accepts.
_KEYWORDS = (
    (),
    ("value",),  # Polyak's step and `reduce_on_plateau`
    ("value", "grad", "value_fn"),  # line searches
    ("obj_fn",),  # Sophia
    ("grad_fn",),  # sharpness-aware minimisation
    ("value", "grad", "value_fn", "obj_fn", "grad_fn"),
)

_HUGE_LOSS = 1e30  # above any lower bound that an optimiser assumes

# What an optimiser moves: unbounded coordinates, of which `lookahead` keeps two copies.
Position = Flat | optax.LookaheadParams


class Iterate(NamedTuple):
    """An estimate in unbounded coordinates, its loss and gradient, and the move that follows."""

    free: Flat
    value: float
    gradient: Float[np.ndarray, " p"]
    move: Float[np.ndarray, " p"]
    held_back: bool  # by a lower bound that the optimiser assumes for the loss


class _Loss(eqx.Module):
    """The objective, in unbounded coordinates."""

    objective: Objective
    coordinates: Coordinates

    def __call__(self, free: Flat) -> Float[Array, ""]:
        return self.objective(self.coordinates.constrain(free))

    def evaluate(self, free: Flat) -> tuple[float, Float[np.ndarray, " p"]]:
        value, gradient = self.objective.evaluate(self.coordinates.constrain(free))
        return value, gradient * np.asarray(self.coordinates.slopes(free)[0])


def iterates(
    objective: Objective,
    coordinates: Coordinates,
    optimizer: optax.GradientTransformation,
    first: Flat,
    *,
    restarted: bool,
) -> Iterator[Iterate]:
    """The optimiser's estimates from `first` on, without end.

    A line search stores a loss and gradient in its state, but a transformation around it can
    move somewhere else. So they are always found afresh.
    """
    position, state, keywords = _prepare(optimizer, first)
    initial_state = state
    loss = _Loss(objective, coordinates)
    uses_value = keywords == ("value",)
    value, gradient = loss.evaluate(first)

    def step(value: float, gradient: np.ndarray) -> tuple[Flat, Position, Any]:
        return execute(
            _step,
            None,
            optimizer.update,
            keywords,
            loss,
            position,
            state,
            as_float(value),
            as_float(gradient),
        )

    # Sharpness-aware minimisation begins with a move uphill, by design.
    if not restarted and not _parts(state, optax.contrib.SAMState):
        _check_direction(step, value, gradient, uses_value=uses_value)
    while True:
        move, next_position, next_state = step(value, gradient)
        move = np.asarray(move)
        held_back = False
        if uses_value:
            full = np.asarray(step(_HUGE_LOSS, gradient)[0])
            held_back = bool(move @ full < 1e-6 * (full @ full))
        if averaging := _parts(state, optax.contrib.ScheduleFreeState):
            # Its estimate is an average, and not the point at which it takes gradients.
            average: Any = optax.contrib.schedule_free_eval_params(averaging[0], _fast(position))
            yield Iterate(average, *loss.evaluate(average), move, held_back)
        else:
            yield Iterate(_fast(position), value, gradient, move, held_back)
        position, state = next_position, next_state
        if _parts(state, optax.contrib.ReduceLROnPlateauState):
            state = _thawed(state, initial_state)
        if move.any():
            value, gradient = loss.evaluate(_fast(position))


def _thawed(state: Any, initial: Any) -> Any:
    """With any `reduce_on_plateau` that has all but stopped the moves set back to its start.

    It takes the overshoot of momentum for a plateau, and never raises its rate by itself.
    """

    def is_plateau(node: Any) -> bool:
        return isinstance(node, optax.contrib.ReduceLROnPlateauState)

    def thaw(node: Any, start: Any) -> Any:
        if is_plateau(node) and node.scale < epsilon() ** 0.3:
            return start
        return node

    return jax.tree.map(thaw, state, initial, is_leaf=is_plateau)


def _fast(position: Any) -> Flat:
    """Where the gradient is taken. The slow copy is visited too, whenever the two are joined."""
    if isinstance(position, optax.LookaheadParams):
        return jnp.asarray(position.fast)
    return position


def _parts(state: Any, kind: type) -> list[Any]:
    """The states of this kind, however deep in chains and wrappers."""
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def _step(
    update: Callable[..., tuple[Any, Any]],
    keywords: tuple[str, ...],
    loss: Callable[[Flat], Float[Array, ""]],
    position: Position,
    state: Any,
    value: Float[Array, ""],
    gradient: Flat,
) -> tuple[Flat, Position, Any]:
    """The move, and the position and state after it."""
    offered = {
        "value": value,
        "grad": gradient,
        "value_fn": lambda free: loss(free),
        "obj_fn": lambda free: loss(free),
        "grad_fn": lambda free, _: jax.grad(lambda x: loss(x))(free),
    }
    moves, state = update(gradient, state, position, **{name: offered[name] for name in keywords})
    if jnp.shape(_fast(moves)) != gradient.shape:
        raise ValueError(f"its move has shape {jnp.shape(_fast(moves))}")
    moved: Any = optax.apply_updates(position, moves)
    return _fast(moves), moved, _strongly_typed(state)


def _strongly_typed(state: Any) -> Any:
    """Python's numbers and weakly typed arrays would have the step compiled again."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, bool | int | float) or getattr(leaf, "weak_type", False):
            return jnp.asarray(leaf, jnp.result_type(leaf))
        return leaf

    return jax.tree.map(convert, state)


def _looks_ahead(optimizer: optax.GradientTransformation, first: Flat) -> bool:
    try:
        state = eqx.filter_eval_shape(optimizer.init, optax.LookaheadParams.init_synced(first))
    except Exception:  # it takes no such pair
        return False
    return bool(_parts(state, optax.LookaheadState))


def _prepare(
    optimizer: optax.GradientTransformation, first: Flat
) -> tuple[Position, Any, tuple[str, ...]]:
    """The first position and state, and the keywords of `update`. Those come from tracing it with
    a trivial loss, so that an optimiser is refused before the real one is compiled."""
    position = first
    if _looks_ahead(optimizer, first):
        position = optax.LookaheadParams.init_synced(first)
    try:
        state = _strongly_typed(optimizer.init(position))
    except Exception as error:
        raise _unsuitable(first, error) from error
    if _parts(state, optax.contrib.DifferentiallyPrivateAggregateState):
        raise ValueError(
            "`optimizer` is differentially private, so it needs a gradient for each example, and "
            "this loss has only one. For noisy steps without privacy, use `optax.noisy_sgd`."
        )
    errors = []
    for keywords in _KEYWORDS:
        try:
            eqx.filter_eval_shape(
                _step, optimizer.update, keywords, jnp.sum, position, state, first[0], first
            )
        except Exception as error:
            errors.append(error)
        else:
            return position, state, keywords
    relevant = [error for error in errors if "unexpected keyword" not in str(error)] or errors
    raise _unsuitable(first, relevant[-1]) from relevant[-1]


def _unsuitable(first: Flat, error: Exception) -> ValueError:
    cause = str(error).partition("\n")[0].rstrip(".")
    return ValueError(
        f"`optimizer` cannot be used here ({type(error).__name__}: {cause}). It is given the "
        f"parameters as one array of shape {first.shape}, so masks and labels cannot name them, "
        "and a wrapper such as `lookahead` must suit the optimiser inside it. Use one without "
        "those parts, such as `optax.adam(0.05)`, or leave `optimizer` out."
    )


def _check_direction(
    step: Callable[[float, np.ndarray], tuple[Flat, Position, Any]],
    value: float,
    gradient: Float[np.ndarray, " p"],
    *,
    uses_value: bool,
) -> None:
    """Refuse an optimiser that cannot descend from here."""

    def rise(value: float) -> float:
        """Noise and weight decay cancel between the moves for a gradient and for its opposite."""
        forward, backward = (np.asarray(step(value, x)[0]) for x in (gradient, -gradient))
        return float(gradient @ (forward - backward))

    if not (np.isfinite(value) and np.isfinite(gradient).all()):
        return
    first_rise = rise(value)
    if uses_value and first_rise >= 0 and rise(_HUGE_LOSS) < 0:
        raise ValueError(
            f"`optimizer` takes its step from a lower bound on the loss, but the loss starts at "
            f"{value:.6g}, which is not above that bound. Set `f_min` (for `polyak_sgd`) or "
            "`lower_bound` (for `momo`) below the least loss, or leave `optimizer` out."
        )
    if first_rise > 0:
        raise ValueError(
            "`optimizer` moves uphill. Give it a positive learning rate, or if it is a bare "
            "transformation such as `optax.scale_by_adam()`, follow it with one, as in "
            "`optax.chain(optimizer, optax.scale_by_learning_rate(0.05))`."
        )
