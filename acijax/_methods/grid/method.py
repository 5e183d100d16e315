"""Filter and smoother densities of one unobserved variable, with no Gaussian assumption."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._base.arrays import as_count, as_float, is_traced, replaced
from ..._base.checks import Check, Checks, FirstFailures, WarningCheck
from ..._base.names import listing
from ..._base.trees import flatten
from ..._divergences.focus import mass_measures
from ..._execution.execute import execute
from ..._inputs.gaussian import Gaussian
from ..._problems.base import AbstractProblem
from ..._problems.path.coefficients import noise_checks
from ..._problems.path.equations import Equations, Increments, weighted_innovation
from ..._problems.path.problem import PathProblem
from ..base import AbstractMethod
from ..requirements import require_path, singular_filter
from .band import Band, Local, OnGrid, as_ratio, largest_ratio, moments, normalised
from .densities import Densities
from .posterior import GridPosterior


class Grid(AbstractMethod):
    """Exact posteriors for one unobserved variable, whatever its nonlinearity or noise.

    `value` is the true relative entropy; `signal` and `dispersion` are those of the
    moments, and so need not add up to it. The result has `densities`.

    **Arguments:**

    - `lower`, `upper`, `points`: the grid, in the model's units. It must hold the
      posteriors, with cells no wider than about one step's noise, σ √Δt.
    - `band`: the most cells that one step's noise can span. By default it is measured from
      the model. Where your own `jit`, `vmap`, `sweep` or loss traces the model, it is a
      twelfth of `points`.
    """

    lower: Float[Array, ""]
    upper: Float[Array, ""]
    points: int = eqx.field(static=True)
    band: int | None = eqx.field(static=True)

    def __init__(self, lower: Any, upper: Any, points: int, *, band: int | None = None):
        self.lower, self.upper = as_float(lower, "`lower`"), as_float(upper, "`upper`")
        self.points = as_count(points, "points", least=5)
        self.band = None if band is None else as_count(band, "band", least=1)
        scalars = self.lower.shape == self.upper.shape == ()
        if not is_traced((lower, upper)) and not (scalars and 0 < upper - lower < math.inf):
            raise ValueError(
                f"A grid needs two finite numbers, lower < upper, not {lower} and {upper}."
            )

    @property
    def _grid(self) -> Float[Array, " points"]:
        return jnp.linspace(self.lower, self.upper, self.points, dtype=float)

    @property
    def _width(self) -> int:
        return min(self.band or max(8, self.points // 12), self.points - 1)

    def _check_problem(self, problem: AbstractProblem) -> None:
        names = require_path(self, problem).state
        if len(names) != 1:
            raise ValueError(
                f"`Grid` handles one unobserved variable, not {listing(names)}. Use "
                "`Kalman` or `Ensemble` for several."
            )

    def _takes_any_order(self) -> bool:
        return True

    def _with_static_shapes(self, problem: AbstractProblem, slack: float) -> "Grid":
        if self.band is not None:
            return self
        reach = execute(_reach, None, problem, self._grid)
        if is_traced(reach):
            return self
        # Rounded up to one of a few widths, so that other values seldom recompile.
        doublings = math.ceil(2 * math.log2(min(max(slack * float(reach), 4), self.points))) / 2
        return replaced(self, band=math.ceil(2**doublings))

    def _forward(self, problem: PathProblem) -> tuple[OnGrid, Array, FirstFailures, Array]:
        """The filter's masses, the log densities, the faults and the grid's coarseness."""
        self._check_problem(problem)  # again, since a user's method may have called this one
        grid, prior, (name,) = self._grid, problem.prior, problem.roles.unobserved

        def advance(mass: OnGrid, step: Increments) -> tuple[OnGrid, Any]:
            local, moving = Local.of(problem, grid, step), step.dt > 0
            band = Band.of(local, self._width, moving)
            ahead = band.forward(mass)
            evidence = ahead.sum()

            def share(where: Array) -> Array:
                return jnp.where(where & moving, mass, 0).sum()

            undefined = ~jnp.isfinite(local.shift + local.spread + local.log_density)
            checks = [
                Check(check.failed.any() & ~jnp.isnan(local.variances).any(), check.message)
                for check in noise_checks(problem, local.sigma_x, local.variances)
            ] + [
                Check(
                    undefined.any(),
                    f"The model is not finite {{where}} for some value of {name!r} on the "
                    "grid. Keep `lower` and `upper` inside its domain.",
                ),
                Check(
                    (share(4.5 * local.spread > self._width) > 1e-3)
                    & (self._width < self.points - 1),
                    f"One step's noise on {name!r} spans more than {self._width} cells {{where}}. "
                    "Pass a larger `band` to `Grid`.",
                ),
                Check(
                    ~(evidence > 0),
                    f"No value of {name!r} on the grid explains the record {{where}}. Widen "
                    "the grid, check the units, or use float64 (`jax_enable_x64`).",
                ),
            ]
            blur = jnp.stack([share(local.spread < 0.55), share(local.spread < 0.3)])
            density = band.log_scale + jnp.log(evidence)
            return ahead / evidence, (mass, density, FirstFailures(checks, 1), blur)

        start = jax.nn.softmax(-((grid - prior.mean[0]) ** 2) / (2 * prior.cov[0, 0]))
        _, (mass, densities, failures, blur) = lax.scan(
            jax.checkpoint(advance, prevent_cse=False), start, problem.steps
        )
        return mass, densities, jax.tree.map(jnp.ravel, failures), blur

    def _checks(
        self,
        problem: PathProblem,
        failures: FirstFailures,
        blur: Array,
        first: OnGrid,
        last: OnGrid,
    ) -> Checks:
        """`first` is the filter's masses, and `last` those of the best posterior known."""
        (name,) = problem.roles.unobserved
        edge = [jnp.maximum(x[:, 0], x[:, -1]) / x.max(1) for x in (first, last)]
        wider = "Widen the grid with `lower` and `upper`."
        coarse = f"The grid is too coarse for one step's noise on {name!r}"
        finer = "Use more `points`: at least (upper - lower) / (σ √Δt), for noise σ and step Δt."
        cell = (self.upper - self.lower) / (self.points - 1)
        checks = [
            singular_filter(self, problem, problem.prior.cov[None]),
            failures,
            Check(blur[:, 1].mean() > 0.5, f"{coarse}. {finer}"),
            Check(
                jnp.mean(edge[1] > 0.5) > 0.5,
                f"The mass of {name!r} sits at the edge of the grid most of the time. {wider}",
            ),
        ]
        warning_checks = [
            WarningCheck(
                blur[:, 0].mean(), 0.05, f"{coarse}, over {{value:.0%}} of its mass. {finer}"
            ),
            WarningCheck(
                jnp.maximum(*edge).max(),
                0.01,
                f"The mass of {name!r} reaches the edge of the grid, with {{value:.0%}} of "
                f"its peak density, so ACI is wrong around those times. {wider}",
            ),
            WarningCheck(
                cell / problem.prior.std[0],
                2.0,
                f"The grid is too coarse for the prior of {name!r}: a cell is {{value:.2g}} "
                "standard deviations wide. Use more `points` or a wider prior.",
            ),
            *problem.step_warnings((first.mean(0) * self._grid).sum(keepdims=True)),
        ]
        return [*checks, *warning_checks]

    def posterior(self, problem: AbstractProblem) -> tuple[GridPosterior, Checks]:
        problem, focus = require_path(self, problem), problem.focus
        grid, (filter, _, failures, blur) = self._grid, self._forward(problem)

        def retreat(later: OnGrid, inputs: tuple[Increments, OnGrid]) -> tuple[OnGrid, Any]:
            step, mass = inputs
            band = Band.of(Local.of(problem, grid, step), self._width, step.dt > 0)
            now = as_ratio(band.backward(later), mass)
            smoother = normalised(mass * now)
            faint = jnp.where(now > 1e-3 * largest_ratio(now), smoother, 0).sum()
            return now, (smoother, mass_measures(focus, smoother, mass), faint)

        _, (smoother, measures, faint) = lax.scan(
            jax.checkpoint(retreat, prevent_cse=False),
            jnp.ones_like(grid),
            (problem.steps, filter),
            reverse=True,
        )
        paths = [
            Gaussian(mean[:, None], variance[:, None, None])
            for mean, variance in (moments(mass, grid) for mass in (filter, smoother))
        ]
        cell = grid[1] - grid[0]
        densities = Densities(grid, filter / cell, smoother / cell)
        equations = Equations(problem.model, problem.record, None, None, problem.roles)
        arrays, layout = flatten(equations)
        posterior = GridPosterior(
            paths[0],
            paths[1],
            measures.value,
            measures.expected,
            densities,
            focus,
            arrays,
            layout,
            self._width,
        )
        checks = self._checks(problem, failures, blur, filter, smoother)
        underflow = (
            "The smoother lies so far in the filter's tail that its density underflows, so the "
            "highest peaks of ACI are too low. Use float64 (`jax_enable_x64`)."
        )
        return posterior, [*checks, WarningCheck(faint.max(), 1e-3, underflow)]

    def log_likelihood(self, problem: AbstractProblem) -> tuple[Float[Array, " time"], Checks]:
        problem = require_path(self, problem)
        filter, densities, failures, blur = self._forward(problem)
        return densities, self._checks(problem, failures, blur, filter, filter)

    def innovations(self, problem: AbstractProblem) -> tuple[Float[Array, "time k"], Checks]:
        problem = require_path(self, problem)
        filter, _, failures, blur = self._forward(problem)

        def one(now: tuple[Increments, OnGrid]) -> Float[Array, " k"]:
            rates, _, sigma, _ = problem.at_each(now[0], self._grid[:, None])
            return weighted_innovation(now[0], rates, sigma, now[1])

        innovations = lax.map(one, (problem.steps, filter))
        return innovations, self._checks(problem, failures, blur, filter, filter)


def _reach(problem: PathProblem, grid: OnGrid) -> Float[Array, ""]:
    """The most cells that the noise of any step from any point can span."""

    def farthest(step: Increments) -> Float[Array, ""]:
        return 0.5 + 6 * jnp.nan_to_num(Local.of(problem, grid, step).spread).max()

    return lax.stop_gradient(lax.map(farthest, problem.steps, batch_size=64).max())
