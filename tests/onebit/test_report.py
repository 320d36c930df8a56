"""The report, in a real browser."""

import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from playwright.sync_api import sync_playwright

import onebit
from onebit.examples import phantom
from tests.support import cli, cli_json, wave

HOSTILE = "<script>window.owned=1</script>$x$"


@pytest.fixture
def opened():
    """Open a page. Any console error or request for anything else fails the test."""
    if not (chromium := shutil.which("chromium")):
        pytest.skip("chromium is not installed")
    with sync_playwright() as playwright:
        browser, trouble = playwright.chromium.launch(executable_path=chromium), []

        def open_page(name, width=1280):
            page, address = (
                browser.new_page(viewport={"width": width, "height": 900}),
                Path(name).resolve().as_uri(),
            )
            page.on(
                "console", lambda message: message.type == "error" and trouble.append(message.text)
            )
            page.on("pageerror", lambda error: trouble.append(error))
            page.on(
                "request",
                lambda r: r.url.startswith((address, "data:", "blob:")) or trouble.append(r.url),
            )
            page.goto(address)
            page.wait_for_selector(".main-svg")
            return page

        yield open_page
        browser.close()
    assert not trouble


@pytest.mark.slow
def test_zoom_the_choice_of_frame_sound_and_hostile_names(opened):
    np.save("in.npy", wave(512))
    onebit.acquire(onebit.Signal(wave(512), 8000, HOSTILE), method="linear", log="<b>.oblog")
    assert cli("report", "<b>.oblog", "--reference", "in.npy", "--out", "out.html").returncode == 0
    page = opened("out.html")
    assert page.evaluate("window.owned") is None
    assert page.locator("#chart-0 .main-svg").first.bounding_box()["width"] < 640
    assert HOSTILE in page.inner_text("table")
    assert page.text_content("#chart-0 .ytitle") == HOSTILE
    page.wait_for_function("document.querySelector('audio').duration > 0.05")

    span = "(([a, b]) => b - a)(document.getElementById('chart-0').layout.xaxis.range)"
    before, box = page.evaluate(span), page.locator("#chart-0 .nsewdrag").bounding_box()
    page.mouse.move(box["x"] + 100, box["y"] + 50)
    page.mouse.down()
    page.mouse.move(box["x"] + 200, box["y"] + 150, steps=5)
    page.mouse.up()
    page.wait_for_function(f"{span} < {before / 2}")

    page.click("#chart-3 .updatemenu-header")
    page.locator("#chart-3 .updatemenu-dropdown-button", has_text="frame 2").click()
    page.wait_for_function(
        "document.getElementById('chart-3').data.findIndex(t => t.visible) === 4"
    )
    assert opened("out.html", 400).evaluate("document.documentElement.scrollWidth") <= 400


@pytest.mark.slow
def test_an_image_from_run_and_two_logs_compared_without_a_reference(opened):
    np.save("in.npy", phantom(21))
    cli_json("run", "in.npy", "--method", "linear", "--report", "image.html")
    assert {"Tiles", "Error map"} <= set(opened("image.html").locator("h2").all_inner_texts())
    for method in ("ssr", "linear"):
        onebit.acquire(wave(70), method=method, frame=16, log=method)
    Path("ssr").write_bytes(Path("ssr").read_bytes()[:-20_000])
    assert cli("report", "ssr", "linear").returncode == 3
    page = opened("ssr.html")
    assert "unfinished" in page.inner_text(".warnings")
    assert page.locator("#chart-0 .legendtext").all_text_contents() == [
        "ssr: estimate",
        "linear: estimate",
    ]


def test_a_result_shows_itself_with_its_unit_as_text():
    result = onebit.acquire(onebit.Signal(wave(70), unit=f"{HOSTILE}$\\oops$\x1b"), method="linear")
    assert "\x1b" not in repr(result)
    assert "&lt;script&gt;" in result._repr_html_()
    figure = result.plot(wave(70))
    figure.savefig("out.png")
    assert np.array_equal(figure.axes[0].lines[-1].get_ydata(), result.estimate)
    plt.close(figure)
