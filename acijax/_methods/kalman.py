"""Exact Bayes for the Euler–Maruyama form of a conditional Gaussian system."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._chain import Chain, Link, gaps, smoother_cov
from .._chunks import in_chunks
from .._coefficients import Discretised, Step
from .._faults import Findings
from .._gaussian import Gaussian
from .._linalg import SMALL, Matrix, Vector, factor, identity, inverse, mm, mv, sandwich
from .._names import listing
from .._question import Increments, Question
from .._scan import Recursion, Schedule
from .base import Diagnosis, Posterior
from .closed_form import AbstractClosedForm, condition, optional_point

Moments = tuple[Vector, Matrix]
# How the next sample moves y_j's mean and covariance, and the covariance it leaves.
Update = tuple[Vector, Matrix, Matrix]


def update(now: Moments, step: Step) -> Update:
    """In information form, which serves a run of steps as well as one."""
    mean, cov = now
    updated, _ = condition(cov, step.J)
    return mv(updated, step.eta - mv(step.J, mean)), -mm(mm(updated, step.J), cov), updated


def update_by_gain(now: Moments, system: Discretised) -> Update:
    """The same for one step, factoring only a matrix of the effect's size."""
    (mean, cov), (_, H, surprise, variances, dt) = now, system
    dt = dt[..., None, None]
    seen = mm(H, cov)
    S = mm(seen, H.mT) * dt
    gain = factor(S + identity(S) * variances[..., None]).solve(seen).mT
    B = -mm(gain, seen) * dt
    # Joseph's correction: zero but for the rounding in cov + B, which it removes.
    error = mm(cov + B, H.mT) - gain * variances[..., None, :]
    updated = cov + B - mm(error, gain.mT) * dt
    a = mv(gain, surprise - mv(H, mean) * dt[..., 0])
    return a, B, (updated + updated.mT) / 2


def predict(now: Moments, change: Update, step: Step) -> Moments:
    a, _, updated = change
    return mv(step.A, now[0] + a) + step.b, sandwich(step.A, updated) + step.Q


def backward_gain(updated: Matrix, step: Step) -> Matrix:
    cross = mm(step.A, updated)
    return factor(mm(cross, step.A.mT) + step.Q).solve(cross).mT


def unexplained(updated: Matrix, step: Step, E: Matrix) -> Matrix:
    """The covariance of y_j given y_{j+1}, in Joseph's form: a sum of positive terms."""
    return sandwich(identity(E) - mm(E, step.A), updated) + sandwich(E, step.Q)


def join(first: Step, second: Step) -> Step:
    """Two runs of steps as one (Särkkä and García-Fernández 2021, lemma 8)."""
    damping = inverse(identity(first.Q) + mm(first.Q, second.J))
    forward, backward = mm(second.A, damping), mm(damping, first.A).mT
    return Step(
        A=mm(forward, first.A),
        b=mv(forward, first.b + mv(first.Q, second.eta)) + second.b,
        Q=mm(mm(forward, first.Q), second.A.mT) + second.Q,
        eta=mv(backward, second.eta - mv(second.J, first.b)) + first.eta,
        J=mm(mm(backward, second.J), first.A) + first.J,
    )


class Kalman(AbstractClosedForm):
    """The default method: exact Bayes for the time-discretised system.

    Covariances stay positive at any step size, and a missing link gives exactly zero.

    **Arguments:**

    - `linearize_at`: expand the model about this value of the unobserved variables (a
      number, or one for each) instead of requiring it to be conditionally Gaussian.
    - `parallel`: whether to filter and smooth in parallel over time, with an
      associative scan. `None` chooses by backend and size. The answer is the same.
    """

    linearize_at: Float[Array, " #l"] | None = eqx.field(
        default=None, converter=optional_point
    )
    parallel: bool | None = eqx.field(default=None, static=True)

    def forward(
        self, question: Question, start: Moments, data: Increments, active: Array
    ) -> tuple[Moments, tuple[Gaussian, Link, Findings]]:
        """The filter after some steps; and before each, with its link and faults."""
        schedule = Schedule.choose(len(active), len(start[0]), self.parallel)
        data, active = schedule.arrange(data, active)
        c, system = self.system(question, data.only(active))
        if schedule.size > SMALL and schedule.lanes == 1:

            def one(now: Moments, each: Discretised) -> tuple[Moments, Any]:
                change = update_by_gain(now, each)
                return predict(now, change, each.steps), (now, change)

            end, (path, change) = lax.scan(one, start, system)
        else:

            def advance(now: Moments, step: Step) -> tuple[Moments, Any]:
                change = update(now, step)
                return predict(now, change, step), (now, change)

            zero = jax.tree.map(lambda x: jnp.zeros_like(x[0]), system.steps)
            recursion = Recursion(advance, join, zero._replace(A=identity(zero.A)))
            end, (path, change) = schedule.run(recursion, start, system.steps)
        a, B, updated = change
        links = Link(backward_gain(updated, system.steps), a, B).only(system.dt > 0)
        filter = Gaussian(*path)
        checks = self.checks(question, data, c, system, filter)
        return end, schedule.restore((filter, links, Findings(checks, len(active))))

    def _filtered(self, question: Question) -> tuple[Gaussian, Link, Findings]:
        prior = question.prior
        return in_chunks(
            functools.partial(self.forward, question),
            (prior.mean, prior.cov),
            question.increments,
            size=len(prior.mean),
        )

    def filter(self, question: Question) -> Gaussian:
        return self._filtered(question)[0]

    def posterior(self, question: Question) -> tuple[Posterior, Diagnosis]:
        def backward(end: Any, inputs: Any, active: Array) -> tuple[Any, Any]:
            (g, G, end_cov), (data, filter, links) = end, inputs

            def directly() -> Matrix:
                _, system = self.system(question, data)
                updated, _ = condition(filter.cov, system.steps.J)
                terms = links._replace(B=unexplained(updated, system.steps, links.E))
                # Rarely needed, so compiled in the plainest form that suits the device.
                parallel = None if jax.default_backend() != "cpu" else False
                return gaps(terms, active, (g, end_cov), parallel)[1]

            found = gaps(links, active, (g, G), self.parallel)
            found = (*found, smoother_cov(filter.cov, found[1], directly))
            parts = Chain(filter, links.E, *found, True).aci(len(question.roles.cause))
            first = jnp.argmax(active)
            return jax.tree.map(lambda x: x[first], found), (found, parts)

        filter, links, findings = self._filtered(question)
        found, (signal, dispersion) = in_chunks(
            backward,
            (*links.idle()[1:], filter.cov[-1]),
            (question.increments, filter, links),
            size=filter.mean.shape[-1],
            reverse=True,
        )
        chain, value = Chain(filter, links.E, *found, True), signal + dispersion
        posterior = Posterior(filter, chain.smoother, signal, dispersion, value, chain)
        return posterior, Diagnosis(findings.checks(), self.coarseness(question))

    def breakdown(self, question: Question) -> str:
        return (
            f"The posterior of {listing(question.roles.unobserved)} overflowed or became "
            "singular {where}. Give each of them some noise, or use a tighter prior, a "
            "smaller step or float64 (`jax_enable_x64`)."
        )
