"""From a file to a report."""

import html.parser
import re
import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import acijax as aj
from acijax._cli import main

from .. import switched
from ..discovery.records import CHAIN, autoregression, dated, samples
from ..oracles import close

NAMES = '<script src="//x">', "=b $&$"


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.pieces, self.text = [], [], [], {}
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [x for key, x in attributes if key in ("src", "srcset", "href")]

    def handle_data(self, data):
        self.pieces.append(data)
        if data.strip():
            self.text.setdefault(self.tags[-1], []).append(data)

    @property
    def words(self):
        return " ".join("".join(self.pieces).split())

    def reproduced(self):
        exec(self.text["code"][0], scope := {})
        return scope["result"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.slow
def test_a_spreadsheet_becomes_a_page_that_stands_alone(folder, capsys):
    dated(samples(CHAIN[:2, :2], 0.5, 0, count=300), names=NAMES).to_csv("data.csv")
    main("analyse data.csv --out report/".split())
    assert f"[1/1] {NAMES[0]} → {NAMES[1]}" in capsys.readouterr().out
    page = Page(folder / "report/index.html")
    assert "script" not in page.tags and page.text["text"][1] == NAMES[1]
    assert page.text["h3"] == [" → ".join(NAMES)]
    assert page.addresses and all(x.startswith(("data:", "#")) for x in page.addresses)
    assert f"1 firm link: {NAMES[0]} raises {NAMES[1]}." in page.words
    assert "It was steady" in page.words and "Rates are per month" in page.words
    assert all(
        f"{x}, {name}" in page.words for x, name in zip(("cause", "effect"), NAMES, strict=True)
    )

    links, series = (pd.read_csv(f"report/{name}.csv") for name in ("links", "aci"))
    assert links.iloc[0, :3].tolist() == [NAMES[0], f"'{NAMES[1]}", "positive"]
    result = page.reproduced()
    close(series.aci, result.value)
    close(series.cir, 12 * aj.cir(result).objective)
    assert series.date[series.aci[12:].idxmax()][:7] in page.words
    model = aj.load_model("report/model.npz")
    close(pd.read_csv("report/terms.csv").coefficient, model.model.coefficients)

    with pytest.raises(SystemExit):
        main("analyse data.csv --out report/".split())
    assert "--overwrite" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Reading data.csv. kept the outlier")
def test_a_page_has_delays_inputs_and_doubtful_links_and_reproduces_them(folder, capsys):
    z = autoregression([np.diag([0.5, 0.6, 0.4]), [[0, 0, 0], [-0.6, 0, 0], [0, 0.5, 0]]], 0, 400)
    z[100:102, :] += [[0, 0, 40], [0, 40, 0]]
    z[7, 0] = np.nan
    dated(np.c_[z[:, 0], np.exp(z[:, 1:] / 10)], "D").to_csv("data.csv")
    main("analyse data.csv --log b,c --inputs a --fill a --cycles none --drivers 0".split())
    links, page = pd.read_csv("report/links.csv"), Page(folder / "report/index.html")
    assert links[["cause", "effect", "sign", "delay"]].values.tolist() == [
        ["b", "c", "positive", 2],
        ["a", "b", "negative", 2],
    ]
    assert links.mean_aci.isna().tolist() == [False, True]
    assert "depends on one row" in page.text["td"] and "c → b" in page.text["td"]
    series = pd.read_csv("report/aci.csv")
    close(series.aci[series.cause == "b"], page.reproduced().value)
    assert series.strength[series.cause == "a"].between(0.5, 1.5).sum() == 400
    assert "b raises c after 2 days" in page.words and "A lasting rise" in page.words

    main("analyse data.csv --model report/model.npz --fit sigma --fill a --out again".split())
    assert "a lowers b" in Page(folder / "again/index.html").words


@pytest.mark.slow
def test_a_given_model_is_fitted_with_what_the_file_lacks_hidden(folder):
    record = aj.simulate(aj.models.Dyad(), t1=50.0, dt=0.005, key=jax.random.key(0))
    record.to_pandas()[["x"]].to_csv("x.csv")
    main("analyse x.csv --model dyad --param sigma_x=2 --fit sigma_x".split())
    close(pd.read_csv("report/terms.csv").value, [0.5], 0.01)
    page, series = Page(folder / "report/index.html"), pd.read_csv("report/aci.csv")
    assert page.text["h3"] == ["y → x"] and "no misfit" in page.words
    close(series.aci, page.reproduced().value, 1e-6)


@pytest.mark.parametrize(
    "flags, words",
    [
        ("--fit gamma", "--fit has no effect without --model"),
        ("--model dyad --degree 2", "--degree has no effect with --model"),
        ("--model dyad", "none of the model's variables"),
        ("--noise a=0.1", "pass --noise a."),
        ("--degree 3", "or a lower --degree."),
        ("--model dyad --lags 0", "--lags has no effect with --model"),
        ("--forbid a", "as 'CAUSE>EFFECT'"),
        ("--require a>b --forbid a:b", "in both --require and --forbid"),
        ("--fill a", "not in --inputs"),
        ("--cycles 24", "longer than the record"),
    ],
)
def test_a_refusal_is_one_line_and_writes_nothing(folder, capsys, flags, words):
    dated(np.random.default_rng(0).random((30, 2))).to_csv("data.csv")
    with pytest.raises(SystemExit):
        main(f"analyse data.csv {flags}".split())
    assert words in capsys.readouterr().err and not (folder / "report").exists()


@pytest.mark.slow
def test_a_page_says_when_a_link_was_off_and_marks_the_peaks_to_beware_of(folder):
    record, _ = switched.rows("off for the middle third", 0)
    z = np.c_[record["y"], record["x"]]
    z[500, 1] += 12
    dated(z, "D").to_csv("data.csv")
    with warnings.catch_warnings(action="ignore"):
        main("analyse data.csv --drivers 0 --cycles none --require a:b".split())
    page, series = Page(folder / "report/index.html"), pd.read_csv("report/aci.csv")
    assert re.search(r"a → b fades near \S+ and sets in near ", page.words)
    assert (
        "The link was off, so this is only a surprise in the effect. It rests on one" in page.words
    )
    assert f"wild sample: at {series.date[500]}, b is" in page.words
    assert series.strength[400:600].mean() < series.strength[:250].mean() / 2
    assert pd.read_csv("report/links.csv").steadiness[0] == "came and went"


@pytest.mark.slow
def test_the_severed_chemostats_links_fade_where_it_was_cut(folder, shared):
    main(["analyse", str(shared / "real/chemostat_severed_log.csv"), "--out", "cut"])
    words = Page(folder / "cut/index.html").words
    near = re.findall(r"→ \w+ fades near t = (\d+)", words)
    windows = re.findall(r"somewhere from t = ([\d.]+) to ([\d.]+)\)", words)
    assert len(near) == len(windows) == 2 and all(abs(int(x) - 182) < 25 for x in near)
    assert all(float(first) < 182 < float(last) for first, last in windows)

    main(["analyse", str(shared / "real/chemostat.csv"), "--columns", "algae,rotifers", "--log"])
    words = Page(folder / "report/index.html").words
    assert "Both were steady" in words and "The median range is under one sample" in words
