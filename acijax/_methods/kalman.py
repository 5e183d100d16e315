"""Exact Bayes for the Euler–Maruyama form of a conditional Gaussian system."""

import equinox as eqx
from jaxtyping import Array, Float

from .._chain import Chain, Link, idle_last
from .._coefficients import Discretised, Step
from .._gaussian import Gaussian
from .._linalg import Matrix, Vector, factor, identity, inverse, mm, mv, sandwich
from .._names import listing
from .._question import Question
from .._scan import Recursion, run
from .base import Diagnosis, Posterior
from .closed_form import AbstractClosedForm, condition, optional_point

Moments = tuple[Vector, Matrix]


def advance(now: Moments, step: Step) -> tuple[Moments, tuple[Moments, Link]]:
    """Update y_j with the next sample, then predict y_{j+1}."""
    mean, cov = now
    updated, _ = condition(cov, step.J)
    a = mv(updated, step.eta - mv(step.J, mean))
    B = -mm(mm(updated, step.J), cov)
    cross = mm(step.A, updated)
    ahead = mm(cross, step.A.mT) + step.Q
    E = factor(ahead).solve(cross).mT
    if cov.shape[-1] == 1:
        P = updated * step.Q / ahead
    else:  # Joseph's form: a sum of positive terms
        P = sandwich(identity(E) - mm(E, step.A), updated) + sandwich(E, step.Q)
    return (mv(step.A, mean + a) + step.b, ahead), (now, Link(E, a, B, P))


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

    def links(self, prior: Gaussian, system: Discretised) -> tuple[Gaussian, Link]:
        moments, links = run(
            Recursion(advance, join),
            (prior.mean, prior.cov),
            system.steps,
            size=len(prior.mean),
            parallel=self.parallel,
        )
        return Gaussian(*moments), idle_last(links)

    def filter(self, prior: Gaussian, system: Discretised) -> Gaussian:
        return self.links(prior, system)[0]

    def posterior(self, question: Question) -> tuple[Posterior, Diagnosis]:
        c, system = self.system(question)
        filter, links = self.links(question.prior, system)
        chain = Chain(filter, links, parallel=self.parallel)
        posterior = Posterior.of(chain, len(question.roles.cause))
        return posterior, self.diagnose(question, c, system, filter)

    def breakdown(self, question: Question) -> str:
        return (
            f"The posterior of {listing(question.roles.unobserved)} overflowed or became "
            "singular {where}. Give each of them some noise, or use a tighter prior, a "
            "smaller step or float64 (`jax_enable_x64`)."
        )
