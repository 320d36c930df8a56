"""The report, in a real browser."""

import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from playwright.sync_api import sync_playwright

import onebit
from onebit.files.examples import phantom
from onebit.report.reducing import block_maxima
from tests.support import cli, cli_json, wave

HOSTILE = "<script>window.owned=1</script>$x$"


@pytest.fixture
def opened():
    """Open a page. Any console error or request for anything else fails the test."""
    if not (chromium := shutil.which("chromium")):
        pytest.skip("chromium is not installed")
    with sync_playwright() as playwright:
        browser, trouble = playwright.chromium.launch(executable_path=chromium), []

        def open_page(name, width=1280, **device):
            page, address = (
                browser.new_page(viewport={"width": width, "height": 900}, **device),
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
    assert page.text_content("#chart-0 .ytitle") == f"value ({HOSTILE})"
    page.wait_for_function("document.querySelector('audio').duration > 0.05")

    span = "(([a, b]) => b - a)(document.getElementById('chart-0').layout.xaxis.range)"
    before, box = page.evaluate(span), page.locator("#chart-0 .nsewdrag").bounding_box()
    page.mouse.move(box["x"] + 100, box["y"] + 50)
    page.mouse.down()
    page.mouse.move(box["x"] + 200, box["y"] + 150, steps=5)
    page.mouse.up()
    page.wait_for_function(f"{span} < {before / 2}")

    assert opened("out.html", 400).evaluate("document.documentElement.scrollWidth") <= 400


@pytest.mark.slow
def test_an_image_from_run_and_two_logs_compared_without_a_reference(opened):
    np.save("in.npy", phantom(21))
    cli_json("run", "in.npy", "--method", "linear", "--report", "image.html")
    assert {"Tiles", "Error per tile", "Error map"} <= set(
        opened("image.html").locator("h2").all_inner_texts()
    )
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


SHOWN = "document.getElementById('chart-3').data.findIndex(t => t.visible) / 2"
BROKEN_NUMBERS = """[...document.querySelectorAll('.number')]
    .filter(each => new Set([...each.getClientRects()].map(box => box.top)).size > 1).length"""


@pytest.mark.slow
@pytest.mark.parametrize("width", [1280, 400])
def test_the_answer_and_the_frames_by_keyboard_and_touch(opened, width):
    signal = 1e-4 * wave(640)
    signal[37 * 16] = 1  # clipped, so the worst, and in a warning
    for folder in ("a", "b"):
        Path(folder).mkdir()
        options = {"frame": 16, "input_range": (-3e-4, 3e-4), "log": f"{folder}/x.oblog"}
        onebit.acquire(signal, method="linear", **options)
    onebit.write_report(["a/x.oblog", "b/x.oblog"], "out.html", reference=signal)
    page = opened("out.html", width, has_touch=True)
    first, second = page.locator(".answer").all_inner_texts()
    assert first.startswith("linear, a/x.oblog: ") and second.startswith("linear, b/x.oblog: ")
    assert "15,360 decisions" in first and "The worst frame is 37" in first
    assert "times the predicted one" in page.inner_text(".warnings")
    assert "of the 40 frames are on offer" in page.inner_text("main")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.evaluate(BROKEN_NUMBERS) == 0

    menu = page.locator("select").first
    assert menu.input_value() == "frame 37, the worst, in a warning"
    menu.focus()
    page.keyboard.press("ArrowDown")
    page.wait_for_function(f"{SHOWN} === 1")
    menu.tap()
    menu.select_option(index=9)
    page.wait_for_function(f"{SHOWN} === 9")

    page = opened("out.html", width, has_touch=True)
    page.locator("#chart-0").scroll_into_view_if_needed()
    box, before = page.locator("#chart-0 .nsewdrag").bounding_box(), page.evaluate("scrollY")
    finger = page.context.new_cdp_session(page)
    for step, kind in enumerate(["touchStart", *["touchMove"] * 8]):
        point = {"x": box["x"] + 100, "y": box["y"] + 220 - 25 * step}
        finger.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [point]})
    finger.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
    page.wait_for_function(f"scrollY > {before + 100}")


@pytest.mark.slow
@pytest.mark.parametrize("width", [1280, 400])
def test_the_worst_tile_shows_its_number_and_a_search_its_guess(opened, width):
    image = phantom(24)
    image[9, 17] = 3
    onebit.acquire(image, method="linear", input_range=(0, 1), log="image")
    onebit.write_report("image", "image.html", reference=image)
    page = opened("image.html", width)
    assert "The worst tile is 5," in page.inner_text(".answer")
    area = page.locator("#chart-2 .nsewdrag")
    area.scroll_into_view_if_needed()
    box = area.bounding_box()
    page.mouse.move(box["x"] + 0.85 * box["width"], box["y"] + 0.5 * box["height"])
    assert "tile 5" in page.text_content("#chart-2 .hovertext")

    onebit.acquire(wave(300), method="predictive", log="search")
    onebit.write_report("search", "search.html")
    page = opened("search.html", width)
    assert "dB predicted SNR" in page.inner_text(".answer")
    assert {"Guess", "Their histogram"} <= set(page.locator("h2").all_inner_texts())


def test_shrinking_an_error_map_keeps_every_blocks_maximum():
    errors = np.zeros((5, 7))
    errors[3, 5], errors[4, 6], errors[:2, :2] = 2, 3, np.nan
    expected = [[np.nan, 0, 0, 0], [0, 0, 2, 0], [0, 0, 0, 3]]
    assert np.array_equal(block_maxima(errors, 2), expected, equal_nan=True)


def test_a_result_shows_itself_with_its_unit_as_text():
    result = onebit.acquire(onebit.Signal(wave(70), unit=f"{HOSTILE}$\\oops$\x1b"), method="linear")
    assert "\x1b" not in repr(result)
    assert "&lt;script&gt;" in result._repr_html_()
    figure = result.plot(wave(70))
    figure.savefig("out.png")
    assert np.array_equal(figure.axes[0].lines[-1].get_ydata(), result.estimate)
    plt.close(figure)
