"""A report with many links, in a real browser."""

import os
import shutil

import numpy as np
import pytest

from acijax._cli import main

from ..discovery.records import autoregression, dated

pytestmark = pytest.mark.slow


@pytest.fixture
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        chromium = None
    if chromium is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Install Chromium and '.[browser]'.")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


def test_twenty_links_are_readable_wide_and_narrow_with_no_network(browser, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = ["<img src=//x>", "流量", "a rather long name for a series", *"defghij"]
    ring = np.eye(10)
    lags = [0.2 * ring + 0.35 * np.roll(ring, 1, 0), -0.35 * np.roll(ring, 3, 0)]
    dated(autoregression(lags, 0, 800), "h", names=names).to_csv("data.csv")
    main("analyse data.csv --lags 2 --drivers 0 --cycles none".split())

    for width in (1200, 360):
        page, asked = browser.new_context(offline=True).new_page(), []
        page.on("request", lambda request, asked=asked: asked.append(request.url))
        page.set_viewport_size({"width": width, "height": 800})
        page.goto((tmp_path / "report/index.html").as_uri())
        assert page.locator("section.link").count() == 20
        assert page.locator("svg g.firm path").count() == 20
        assert {*page.locator("svg .delay").all_text_contents()} == {"1", "2"}
        assert page.get_by_text(f"{names[0]} → {names[1]}").last.is_visible()
        assert page.locator("#link-20 img").first.is_hidden()
        page.locator("#link-20 summary").click()

        boxes = [x.bounding_box() for x in page.locator("#link-20 img").all()]
        assert len(boxes) >= 5 and len({(x["x"], x["width"]) for x in boxes}) == 1
        assert page.evaluate("[...document.images].every(x => x.naturalWidth > 0)")
        assert page.evaluate("document.images[0].naturalWidth < 700") == (width == 360)
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert [url for url in asked if not url.startswith(("file:", "data:"))] == []
