"""Draws the tutorial's figures again: `python docs/site/figures.py`."""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

import jax
import matplotlib.pyplot as plt

import acijax as aj

DOCS = Path(__file__).resolve().parents[1]


def the_idea():
    model = aj.models.Dyad()
    record = aj.simulate(model, t1=14.0, dt=0.002, key=jax.random.key(0))
    result = aj.aci(model, record, cause="y", effect="x")
    figure, (effect, cause, aci) = plt.subplots(
        3, sharex=True, figsize=(9, 6), layout="constrained"
    )
    aj.plot.series(record, "x", ax=effect)
    aj.plot.posterior(result, truth=record, ax=cause)
    aj.plot.aci(result, ax=aci)
    titles = (
        "1. The effect x is observed",
        "2. The cause y is estimated twice",
        "3. ACI is how much those two estimates differ",
    )
    for ax, title in zip((effect, cause, aci), titles, strict=True):
        ax.set_title(title, loc="left", fontsize=11)
        ax.label_outer()
    figure.savefig(DOCS / "idea.png", dpi=110)


def the_tutorials_own():
    code = re.findall(r"```python\n(.*?)```", (DOCS / "tutorial.md").read_text("utf-8"), re.S)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(code), {})
        shutil.copy("unemployment.png", DOCS)


if __name__ == "__main__":
    the_tutorials_own()
    the_idea()
