"""Exact Bayes for the Euler–Maruyama form of a conditional Gaussian system."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._chain import Chain, Gap, Link, gaps, smoother_cov
from .._chunks import in_chunks
from .._coefficients import Discretised, Step
from .._divergence import factored_entropy
from .._faults import Findings
from .._gaussian import Gaussian
from .._linalg import (
    SMALL,
    Factors,
    Matrix,
    Vector,
    factor,
    identity,
    inverse,
    mm,
    mv,
    sandwich,
    total,
)
from .._names import listing
from .._question import Increments, Question
from .._scan import Recursion, Schedule
from .base import Diagnosis, Posterior
from .closed_form import AbstractClosedForm, condition, optional_point
from .scalar import Moments, scalar_chain, scalar_filter

# How the next sample moves y_j's mean and covariance, and the covariance it leaves.
Update = tuple[Vector, Matrix, Matrix]
# What a backward pass needs of a later sample: its gap, its smoother's covariance and
# the factors of its filter's.
End = tuple[Gap, Matrix, Factors]


def update(now: Moments, step: Step) -> Update:
    """In information form, which serves a run of steps as well as one."""
    mean, cov = now
    updated, _ = condition(cov, step.J)
    return (mv(updated, step.eta - mv(step.J, mean)), -mm(mm(updated, step.J), cov), updated)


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


def predict(now: Moments, change: Update, step: Step) -> tuple[Moments, Any]:
    """The next filter; and this one with its link, whose E is as yet only the
    covariance of y_j with y_{j+1}."""
    a, B, updated = change
    cross = mm(updated, step.A.mT)
    ahead = mv(step.A, now[0] + a) + step.b, mm(step.A, cross) + step.Q
    return ahead, (now, Link(cross, a, B))


def advance(now: Moments, step: Step) -> tuple[Moments, Any]:
    return predict(now, update(now, step), step)


def advance_by_gain(now: Moments, system: Discretised) -> tuple[Moments, Any]:
    return predict(now, update_by_gain(now, system), system.steps)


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

    linearize_at: Float[Array, " #l"] | None = eqx.field(default=None, converter=optional_point)
    symmetric: ClassVar[bool] = True
    parallel: bool | None = eqx.field(default=None, static=True)

    def forward(
        self, question: Question, start: Moments, data: Increments, active: Array
    ) -> tuple[Moments, tuple[Gaussian, Link, Findings]]:
        """The filter after some steps; and before each, with its link and faults."""
        schedule = Schedule.choose(len(active), len(start[0]), self.parallel)
        data, active = schedule.arrange(data, active)
        c, system = self.system(question, data.only(active))
        if schedule.size == schedule.lanes == 1:
            end, path = scalar_filter(start, system.steps)
            _, (_, links) = advance(path, system.steps)
        elif schedule.size > SMALL and schedule.lanes == 1:
            end, (path, links) = lax.scan(advance_by_gain, start, system)
        else:
            zero = jax.tree.map(lambda x: jnp.zeros_like(x[0]), system.steps)
            recursion = Recursion(advance, join, zero._replace(A=identity(zero.A)))
            end, (path, links) = schedule.run(recursion, start, system.steps)
        filter = Gaussian(*path)
        checks = self.checks(question, data, c, system, filter)
        return end, schedule.restore((filter, links, Findings(checks, len(active))))

    def backward(
        self, question: Question, end: End, inputs: tuple[Increments, Gaussian, Link], active: Array
    ) -> tuple[End, tuple[Gaussian, Matrix, Float[Array, " time"]]]:
        """The smoother, E and ACI at some steps, given what follows the last of them."""
        (end_gap, end_cov, end_factors), (data, filter, links) = end, inputs
        factors, causes = factor(filter.cov), len(question.roles.cause)
        ahead = jax.tree.map(
            lambda x, last: jnp.concatenate([x[1:], last[None]]), factors, end_factors
        )
        links = links._replace(E=ahead.solve(links.E.mT).mT)
        g, G = gaps(links, active, end_gap, self.parallel)

        def directly() -> Matrix:
            terms = links._replace(B=self._unexplained(question, data, filter, links.E))
            # Rarely needed, so compiled in the plainest form that suits the device.
            parallel = None if jax.default_backend() != "cpu" else False
            return gaps(terms, active, (end_gap[0], end_cov), parallel)[1]

        cov = smoother_cov(filter.cov, G, directly)
        own = factor(cov[:, :causes, :causes])
        smoother = Gaussian(filter.mean + g, cov)
        shift = (smoother.mean - filter.mean)[:, :causes]
        value = total(factored_entropy(shift, own, factors.leading(causes)))
        first = jnp.argmax(active)
        start = jax.tree.map(lambda x: x[first], ((g, G), cov, factors))
        return start, (smoother, links.E, value)

    def _filtered(self, question: Question) -> tuple[Gaussian, Link, Findings]:
        prior = question.prior
        return in_chunks(
            eqx.Partial(self.forward, question),
            (prior.mean, prior.cov),
            question.increments,
            size=len(prior.mean),
        )

    def filter(self, question: Question) -> Gaussian:
        return self._filtered(question)[0]

    def links(self, question: Question) -> tuple[Gaussian, Link, Matrix, Findings]:
        filter, links, findings = self._filtered(question)
        ahead = factor(jnp.concatenate([filter.cov[1:], filter.cov[-1:]]))
        links = links._replace(E=ahead.solve(links.E.mT).mT)
        return (
            filter,
            links,
            self._unexplained(question, question.increments, filter, links.E),
            findings,
        )

    def _unexplained(
        self, question: Question, data: Increments, filter: Gaussian, E: Matrix
    ) -> Matrix:
        """The covariance of y_j given y_{j+1}, in Joseph's form: a sum of positive terms."""
        step = self.system(question, data)[1].steps
        updated, _ = condition(filter.cov, step.J)
        return sandwich(identity(E) - mm(E, step.A), updated) + sandwich(E, step.Q)

    def posterior(self, question: Question) -> tuple[Posterior, Diagnosis]:
        filter, links, findings = self._filtered(question)
        last, data = filter.cov[-1], question.increments
        if len(last) == Schedule.choose(question.samples, 1, self.parallel).lanes == 1:
            chain = scalar_chain(filter, self.system(question, data)[1].steps)
            value = chain.aci(1)
        else:
            smoother, E, value = in_chunks(
                eqx.Partial(self.backward, question),
                (links.idle()[1:], last, factor(last)),
                (data, filter, links),
                size=len(last),
                reverse=True,
            )
            chain = Chain(filter, smoother, E)
        diagnosis = Diagnosis([findings], [self.caution(question)])
        return Posterior(filter, chain.smoother, value, chain), diagnosis

    def breakdown(self, question: Question) -> str:
        return (
            f"The posterior of {listing(question.roles.unobserved)} overflowed or became "
            "singular {where}. Give each of them some noise, or use a tighter prior, a "
            "smaller step or float64 (`jax_enable_x64`)."
        )
