"""The numbers and words that a report adds to the library's own."""

import jax
import numpy as np
import pytest
import scipy.linalg
from matplotlib.figure import Figure

import acijax as aj
from acijax._answers.coupling.path import strength_path
from acijax._answers.coupling.scores import Scores
from acijax._answers.coupling.strength import Strength
from acijax._cli.analyse.clock import Clock
from acijax._cli.analyse.episodes import chance_level
from acijax._cli.analyse.response import response_of
from acijax._cli.analyse.signs import signs_of
from acijax._cli.analyse.stretches import History
from acijax._cli.analyse.study import Study

from .. import switched
from ..discovery.records import dated
from ..oracles import close, custom


def study_of(model, record):
    return Study(model, {None: record}, None, (), (), None, "", {}, [], None, None, [])


def test_a_response_is_the_matrix_exponential_or_the_recursion():
    record, _ = switched.rows("constant", 0, 200)
    response = response_of(study_of(switched.PAIR, record), "y", "x", None)
    A = np.array([[-1.0, 1.2], [0.0, -0.5]])
    exact = np.std(record["y"]) * np.array([scipy.linalg.expm(A * t)[0, 1] for t in response.lags])
    close(response.each.mean(0), exact, 2e-3)
    assert (
        abs(response.lags[response.peak] - 2 * np.log(2)) < 0.06 and exact[-1] < 0.05 * exact.max()
    )

    response = response_of(study_of(switched.ROWS, record), "y", "x", None)
    close(response.each[0], np.std(record["y"]) * 2 * (0.7**response.lags - 0.5**response.lags))


class Slow(aj.DiscreteModel):
    variables = ("x",)
    inputs = ("y",)
    memory: float = 0.997

    def advance(self, t, z, u):
        return self.memory * z + 0.003 * u

    def diffusion(self, t, z, u):
        return np.ones(1)


def test_a_slow_response_is_followed_until_it_settles_and_gaps_do_not_shrink_a_push():
    record, _ = switched.rows("constant", 0, 5000)
    response = response_of(study_of(Slow(), record), "y", "x", None)
    assert not response.growing and abs(response.each.max() / np.std(record["y"]) - 1) < 0.03
    assert response_of(study_of(Slow(1.01), record), "y", "x", None).growing
    gappy = switched.with_gaps(record, 0, 0.5)
    close(response_of(study_of(switched.ROWS, gappy), "y", "x", None).push, np.nanstd(gappy["y"]))


def test_rounding_makes_no_link():
    model = custom(lambda t, x, y: (-0.35 * x, -0.35 * y), lambda t, x, y: (1 + y**2, 0.7 * y))
    assert signs_of(study_of(model, switched.rows("constant", 0, 50)[0])) == {("y", "x"): "varies"}


def test_a_link_that_never_acts_is_not_called_steady():
    for level, verdict in ((0, "off throughout"), (0.8, "steady"), (-1, "reversed throughout")):
        scores = Scores(np.full(300, 4.0 * (level - 1)), np.full(300, 4.0))
        history = History.of(Strength(jax.jit(strength_path)(scores, np.ones(300)), 0.5, scores))
        assert history.verdict == verdict


def test_large_plain_times_are_written_out():
    clock = Clock(aj.Record(1.7e9 + np.arange(500), {"x": np.zeros(500)}))
    assert clock.between(401, 432) == "t = 1700000401 to 1700000432"


@pytest.mark.slow
@pytest.mark.parametrize(
    "model, dt", [(switched.ROWS, 1), (switched.PAIR, 0.02), (aj.models.Dyad(), 0.01)]
)
def test_one_record_in_twenty_rises_above_the_level_of_chance(model, dt):
    crossed = []
    for seed in range(400):
        start = (
            None
            if dt != 0.01
            else model.prior.mean + model.prior.std * np.random.default_rng(seed).normal(size=2)
        )
        record = aj.simulate(model, t1=1000 * dt, dt=dt, key=jax.random.key(seed), z0=start)
        result = aj.aci(model, record, cause="y", effect="x")
        crossed.append((result.value > chance_level(result) + 1e-12).any())
    assert 0.02 < np.mean(crossed) < 0.09


@pytest.mark.parametrize(
    "levels, states, verbs, verdict",
    [
        ([1, 0, 1], ["on", "off", "on"], ["fades", "sets in"], "came and went"),
        ([0.8, 0.8, 1.4], ["weaker", "on"], ["strengthens"], "varied"),
        ([2, 2, -1], ["on", "reversed"], ["changes sign"], "changed sign"),
    ],
)
def test_stretches_end_where_the_strength_changes(levels, states, verbs, verdict):
    truth = np.repeat(levels, 100)
    scores = Scores(
        4 * (truth - 1) + 2 * np.random.default_rng(0).normal(size=300), np.full(300, 4.0)
    )
    history = History.of(Strength(jax.jit(strength_path)(scores, np.ones(300)), 0.0, scores))
    assert [x.state for x in history.stretches] == states and history.verdict == verdict
    assert [x.verb for x in history.changes] == verbs
    for change, true in zip(history.changes, 1 + np.flatnonzero(np.diff(truth)), strict=True):
        assert change.earliest <= true <= change.latest and abs(change.sample - true) < 8


@pytest.mark.parametrize(
    "spacing, unit, date, tick",
    [("h", "hour", 16, 10), ("D", "day", 10, 7), ("W", "day", 10, 4), ("MS", "month", 7, 4)],
)
def test_dates_and_units_suit_the_spacing(spacing, unit, date, tick):
    record = aj.Record.from_pandas(dated(np.random.default_rng(0).random((200, 2)), spacing))
    clock = Clock(record)
    assert clock.length(clock.spacing) == ("7 days" if spacing == "W" else f"1 {unit}")
    assert clock.reach(3e-6 * clock.spacing) == "under one sample"
    assert clock.when(5) == str(record.to_pandas().index[5])[:date]

    ax = aj.plot.series(record, "a", ax=Figure().add_subplot())
    labels, places = [x.get_text() for x in ax.get_xticklabels()], ax.get_xticks()
    assert len(labels) >= 3 and {*map(len, labels)} == {tick}
    close(
        record._frame.years(record._frame.times(np.array(labels, "datetime64[ms]"))), places, 1e-12
    )
