"""For a `Sampled` model in continuous time: Heun's steps, with their noise guided to the samples.

Before each inner step, a particle forecasts the samples from its own drift, by a linear model that
the cloud shares, with its own slopes for the links. Its noise is drawn given how far that forecast
misses, and its weight makes up for it. So the guide changes only how many particles are needed. For
a linear model it is nearly ideal.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._execution.branches import InnerLoop
from ..._inputs.stepping import noise_matrix
from ..._numerics.linalg import diagonal, identity, mm, mv, sum_last, take, total, with_diagonal
from ..._numerics.slopes import fastest_rate, value_and_slopes
from ..samples.equations import Instant, Intervals
from ..samples.inner_steps import absolute_slopes, steps_in
from ..samples.readings import approximate_readings
from .base import Cloud, Positions, paired_normals
from .conditioning import Samples, conditioned
from .non_targets import Bridges
from .rows import AbstractRowProposal, LastMove
from .steps import Roughness, step_share, usable_mean

if TYPE_CHECKING:
    from ..samples.problem import SampledProblem

W = Float[Array, " w"]

_PROBES = 32  # particles at which the model's slopes are taken
_MOST_STEPS = 2**16  # in an interval
_HORIZON = 200.0  # of the fastest time scales, beyond which the samples give no guidance
_SIMPSON = [x / 12 for x in (1, 4, 2, 4, 1)]


class _Flow(NamedTuple):
    """exp(A t), and its integral from 0 to t."""

    growth: Float[Array, "w w"]
    integral: Float[Array, "w w"]

    @classmethod
    def of(cls, A: Float[Array, "w w"], t: Float[Array, ""]) -> "_Flow":
        h, one = t / 64, identity(A)
        integral = h * (one + mm(A * h / 2, one + A * h / 3))
        flow = cls(one + mm(A, integral), integral)
        return lax.scan(lambda flow, _: (flow.then(flow), None), flow, length=6)[0]

    def then(self, later: "_Flow") -> "_Flow":
        return _Flow(mm(later.growth, self.growth), self.integral + mm(self.growth, later.integral))


class _Passage(NamedTuple):
    """What all the inner steps of an interval share."""

    interval: Intervals
    steps: Int[Array, ""]
    h: Float[Array, ""]
    A: Float[Array, "w w"]  # the cloud's mean slopes
    flow: _Flow  # through one inner step
    bridges: Bridges | None  # of any non-targets
    curvature: Float[Array, " w"]  # the drift's mean squared second difference over the interval


class BridgeProposal(AbstractRowProposal):
    problem: "SampledProblem"
    frequency: Float[Array, ""]  # at which the equations turn in time

    def _approach(
        self, step: Intervals, z: Positions, key: PRNGKeyArray, samples: Samples, loop: InnerLoop
    ) -> LastMove:
        passage = self._passage(step, z)
        if not self.problem.has_linear_sensors:
            of_sensors = lax.stop_gradient(self._sensors_as_linear(passage, z))
            samples = jax.tree.map(lambda *x: jnp.concatenate(x), samples, of_sensors)

        def inner_step(i: Int[Array, ""], cloud: Cloud) -> Cloud:
            w, log_ratios = self._guided(passage, i, cloud.z, samples, jax.random.fold_in(key, i))
            return Cloud(w, cloud.log_weights + log_ratios)

        start = Cloud(jnp.pad(z.T, ((0, len(self.problem.averaged)), (0, 0))), jnp.zeros(len(z)))
        w, log_weights = loop(passage.steps - 1, inner_step, start)

        mean, root = jax.vmap(lambda w: self._last_move(passage, w), 1)(w)
        return LastMove(mean, root[0] if self.problem.structure().linear else root, log_weights)

    def _last_move(self, passage: _Passage, w: W) -> tuple[W, Float[Array, "w d"]]:
        """To this order the noise has two parts: the Wiener increment, and its mean in the step."""
        last, h, (growth, integral) = passage.steps - 1, passage.h, passage.flow
        noise = self._noise(passage, last, w)
        carried, spread = mm(integral / h, noise), mm(growth - identity(growth), noise)
        if not self.problem.structure().linear:  # a particle's own slopes are not the cloud's
            slopes = value_and_slopes(lambda w: self._rate(passage, last, w), w)[1]
            own = mm(slopes - passage.A, noise) * h
            carried, spread = carried + own / 2, spread + own
        mean = self._heun(passage, last, w, self._rate(passage, last, w), jnp.zeros_like(w))
        return mean, jnp.hstack([carried, spread / 12**0.5]) * jnp.sqrt(h)

    def _passage(self, interval: Intervals, z: Positions) -> _Passage:
        problem, dt = self.problem, jnp.where(interval.dt > 0, interval.dt, 1)
        when, b, k = problem.start_of(interval), len(problem.non_targets), len(problem.observed)
        # Half of the probes have the samples at the interval's end, where the cloud will be.
        probes = take(z, np.linspace(0, len(z) - 1, _PROBES).astype(int).tolist(), 0)
        at_end = interval.seen[:k] & (np.arange(_PROBES) % 2 > 0)[:, None]
        probes = probes.at[:, :k].set(jnp.where(at_end, interval.values[:k], probes[:, :k]))

        def at(z: Float[Array, " n"]) -> tuple[Array, ...]:
            drift, A = value_and_slopes(lambda z: problem.drift(when, z), z)
            levels = sum_last(problem.diffusion(when, z).reshape(len(z), -1) ** 2)[:b]
            return drift, A, levels, fastest_rate(absolute_slopes(problem, when, z))

        drifts, A, variances, rates = jax.vmap(at)(probes)
        A, variances = usable_mean(A), usable_mean(variances)
        bridges = Bridges.of(probes, drifts, A, variances, interval.guide, dt) if b else None
        roughness = lax.stop_gradient(Roughness.of(problem, when, probes, dt))
        rate = jnp.sort(jnp.where(jnp.isfinite(rates), rates, 0))[-4]
        rate = jnp.stack([rate, self.frequency, roughness.time_scales(dt, k) / dt]).max()
        longest = step_share(len(z)) / lax.stop_gradient(rate)
        steps = steps_in(interval.dt, jnp.minimum(longest, problem.model.step or jnp.inf))
        steps = jnp.minimum(steps, _MOST_STEPS)

        n, means = z.shape[1], len(problem.averaged)
        sums = np.zeros((n + means, n + means))
        sums[np.arange(n, n + means), problem.averaged] = 1
        A = jnp.pad(A.at[:b].set(0), (0, means)) + sums / dt
        curvature = jnp.pad(roughness.curvature.at[:b].set(0), (0, means))
        h = dt / steps
        return _Passage(interval, steps, h, A, _Flow.of(A, h), bridges, curvature)

    def _sensors_as_linear(self, passage: _Passage, z: Positions) -> Samples:
        """About a rough Gaussian forecast of the cloud. Their errors are doubled, for caution."""
        problem, interval, n, k = (
            self.problem,
            passage.interval,
            z.shape[1],
            len(self.problem.observed),
        )
        some = jnp.nan_to_num(z[:: max(1, len(z) // 256) | 1])
        mean, dt = some.mean(0), passage.steps * passage.h
        w, half = jnp.pad(mean, (0, len(problem.averaged))), _Flow.of(passage.A[:n, :n], dt / 2)
        noise, whole = (
            mm(half.growth, self._noise(passage, 0 * passage.steps, w)[:n]),
            half.then(half),
        )
        spread = mm(whole.growth, (some - mean).T)
        forecast = (
            mean + mv(whole.integral, self._rate(passage, 0 * passage.steps, w)[:n]),
            mm(spread, spread.T) / len(some) + mm(noise, noise.T) * dt,
        )
        values, seen = interval.values[k:], interval.seen[k:]
        (offset, H, variances), _ = approximate_readings(
            problem, problem.end_of(interval), forecast, values, seen
        )
        H = jnp.pad(H, ((0, 0), (0, len(problem.averaged))))
        samples = Samples(H, values - offset, 2 * variances, seen)
        return samples.only(jnp.isfinite(offset + variances + H.sum(1)))

    def _instant(self, passage: _Passage, i: Array) -> Instant:
        return self.problem.within(passage.interval, i * passage.h)

    def _rate(self, passage: _Passage, i: Array, w: W) -> W:
        """At the start of inner step i. A non-target heads for its sample."""
        problem, n, b = self.problem, len(self.problem.variables), len(self.problem.non_targets)
        rate = problem.drift(self._instant(passage, i), w[:n])
        if passage.bridges is not None:
            after = jnp.maximum(passage.steps - i - 1, 0) * passage.h
            rate = jnp.concatenate([passage.bridges.rate(w[:b], passage.h, after), rate[b:]])
        if problem.averaged:
            rate = jnp.concatenate(
                [rate, take(w, problem.averaged, 0) / (passage.steps * passage.h)]
            )
        return rate

    def _noise(self, passage: _Passage, i: Array, w: W) -> Float[Array, "w d"]:
        """Without that of the non-targets, which is independent of all else."""
        problem, b = self.problem, len(self.problem.non_targets)
        noise = problem.diffusion(self._instant(passage, i), w[: len(problem.variables)])
        noise = noise_matrix(noise)
        return jnp.pad(noise[b:], ((b, len(problem.averaged)), (0, 0)))

    def _heun(self, passage: _Passage, i: Array, w: W, rate: W, kick: W) -> W:
        later = self._rate(passage, i + 1, w + passage.h * rate + kick)
        later = jnp.where(np.arange(len(w)) < len(self.problem.non_targets), rate, later)
        return w + kick + passage.h * (rate + later) / 2

    def _guided(
        self,
        passage: _Passage,
        i: Array,
        w: Float[Array, "w size"],
        samples: Samples,
        key: PRNGKeyArray,
    ) -> Cloud:
        """Inner step i, which is not the last. Here the particles are on the last axis."""
        h, b, bridges = passage.h, len(self.problem.non_targets), passage.bridges
        after = (passage.steps - i - 1) * h
        is_near = after * fastest_rate(passage.A) < _HORIZON
        samples = samples.only(is_near)
        # The flows over each quarter of the time that is left, and the samples' responses to them.
        quarter = _Flow.of(passage.A, jnp.where(is_near, after / 4, 0))
        flows = [_Flow(identity(passage.A), jnp.zeros_like(passage.A))]
        for _ in range(4):
            flows.append(flows[-1].then(quarter))
        to_push, to_rate = ([mm(samples.H, flow[part]) for flow in flows] for part in (0, 1))
        by_rate = mm(samples.H, passage.flow.then(flows[-1]).integral)
        by_noise = mm(to_push[-1], passage.flow.integral) / jnp.sqrt(h)

        def still_to_come(reaches: list[Array]) -> Float[Array, "k k"]:
            return after * total(x * mm(y, y.T) for x, y in zip(_SIMPSON, reaches, strict=True))

        # The forecast also misses the drift's curvature.
        doubt = mv(to_rate[-1] ** 2, passage.curvature) * (after / (passage.steps * h)) ** 2 / 4
        if bridges is not None:
            pushes = [bridges.noise * bridges.lasting(after * part / 4) for part in range(5)]
            doubt += diagonal(
                still_to_come([x[:, :b] * y for x, y in zip(to_push, pushes, strict=True)])
            )

        def one(w: W, draws: Float[Array, " d+others"]) -> tuple[W, Float[Array, ""]]:
            rate, noise = self._rate(passage, i, w), self._noise(passage, i, w)
            reaches, G = [mm(x, noise) for x in to_push], mm(by_noise, noise)
            if not self.problem.structure().linear:
                # A link whose sign is not the cloud's would otherwise be guided ever further off.
                slopes = value_and_slopes(lambda w: self._rate(passage, i, w), w)[1]
                links = jnp.where(np.eye(len(w), dtype=bool), 0, slopes - passage.A)
                links = mm(jnp.nan_to_num(links), mm(flows[1].growth, noise))
                reaches = [x + mm(y, links) for x, y in zip(reaches, to_rate, strict=True)]
                G = G + mm(to_rate[-1] + by_rate, links) * jnp.sqrt(h) / 2
            steady = rate
            if bridges is not None:
                pushed = bridges.spread(h, after) * bridges.lasting(after)
                G = jnp.hstack([by_noise[:, :b] * pushed / jnp.sqrt(h), G])
                steady = jnp.concatenate([bridges.steady_rate(w[:b], h + after), rate[b:]])
            rest = still_to_come(reaches)
            # A little more doubt keeps the draw's density positive everywhere.
            least = 1e-3 * (diagonal(rest) + sum_last(G**2))
            miss = samples.values - mv(samples.H, w) - mv(by_rate, steady)
            rest = with_diagonal(rest, samples.errors + doubt + least)
            if self.problem.plan.stores_guide:
                G, miss, rest = lax.optimization_barrier((G, miss, rest))
            own, _, log_ratio = conditioned(draws, G, miss, rest)
            kick = mv(noise, own[b:]) * jnp.sqrt(h)
            if bridges is not None:
                kick = jnp.concatenate([bridges.spread(h, after) * own[:b], kick[b:]])
            return self._heun(passage, i, w, rate, kick), log_ratio

        noises = jax.eval_shape(self._noise, passage, i, w[:, 0]).shape[1]
        return Cloud(*jax.vmap(one, 1, (1, 0))(w, paired_normals(key, w.shape[1], b + noises)))
