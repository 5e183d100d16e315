"""Exact Bayes for the Euler–Maruyama form of a conditional Gaussian system."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._base.checks import Findings
from ..._base.names import listing
from ..._divergences.relative_entropy import factored_entropy
from ..._inputs.gaussian import Gaussian
from ..._numerics.chunks import in_chunks
from ..._numerics.linalg import SMALL, Factors, Matrix, factor, identity, total
from ..._numerics.schedules import Recursion, Schedule
from ..base import Diagnosis, Posterior
from ..chain import Chain, Gap, Link, gaps, smoother_cov
from ..closed_form import AbstractClosedForm, optional_point
from ..question import Increments, Question
from .scalar import scalar_chain, scalar_filter
from .step import Moments, advance, advance_by_gain, join, unexplained

# What a backward pass needs of a later sample: its gap, its smoother's covariance and
# the factors of its filter's.
End = tuple[Gap, Matrix, Factors]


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

    def _forward(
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

    def _backward(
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
            steps = self.system(question, data)[1].steps
            terms = links._replace(B=unexplained(filter.cov, steps, links.E))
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
            eqx.Partial(self._forward, question),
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
        steps = self.system(question, question.increments)[1].steps
        return filter, links, unexplained(filter.cov, steps, links.E), findings

    def posterior(self, question: Question) -> tuple[Posterior, Diagnosis]:
        filter, links, findings = self._filtered(question)
        last, data = filter.cov[-1], question.increments
        if len(last) == Schedule.choose(question.samples, 1, self.parallel).lanes == 1:
            chain = scalar_chain(filter, self.system(question, data)[1].steps)
            value = chain.aci(1)
        else:
            smoother, E, value = in_chunks(
                eqx.Partial(self._backward, question),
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
