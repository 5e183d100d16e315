"""`--by`: several subjects in one table."""

import html
import re

import numpy as np
import pandas as pd
import pytest

from acijax._cli import main


@pytest.fixture
def diary(tmp_path, monkeypatch):
    """a drives b in each of four subjects, whose levels differ."""
    monkeypatch.chdir(tmp_path)
    random, tables = np.random.default_rng(0), {}
    for subject, rows in zip("pqrs", (150, 200, 120, 150), strict=True):
        z = random.normal(size=(rows, 2))
        for j in range(1, rows):
            z[j] += np.array([[0.6, 0], [0.5, 0.4]]) @ z[j - 1]
        tables[subject] = pd.DataFrame(z + 2 * random.normal(), columns=["a", "b"])
    pd.concat(tables, names=["subject", "t"]).to_csv("diary.csv")


def test_stacked_subjects_are_refused_with_the_flag_that_reads_them(diary, capsys):
    for flags, words in (("", "--by 'subject'"), ("--by subject --show z", "names no record")):
        with pytest.raises(SystemExit):
            main(f"analyse diary.csv {flags}".split())
        assert words in capsys.readouterr().err


@pytest.mark.slow
def test_a_report_learns_from_all_and_draws_one(diary, capsys):
    main("analyse diary.csv --by subject --drivers 0 --show r".split())
    assert pd.read_csv("report/links.csv")[["cause", "effect"]].values.tolist() == [["a", "b"]]
    counts = pd.read_csv("report/aci.csv").dropna(subset="aci").groupby("record").size()
    assert counts.to_dict() == {"p": 150, "q": 200, "r": 120, "s": 150}
    with open("report/index.html", encoding="utf-8") as file:
        page = file.read()
    assert "all 4 records" in page and "are for subject r" in page
    names = {}
    exec(html.unescape(re.search("<pre><code>(.*)</code></pre>", page, re.S)[1]), names)
    assert len(names["result"].t) == 120

    capsys.readouterr()
    main("fit --model report/model.npz --data diary.csv --by subject --fit sigma".split())
    assert "it reached a minimum" in capsys.readouterr().out
