"""The budget page in a real browser, opened from a file as its readers open it."""

import os
import shutil
from dataclasses import replace

import pytest
from budget_rows import EARLY, OFF, UNKNOWN, WEEK_BEFORE, WITHHELD, arrival_rows, notice, nowcast_rows, report_of
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys

from convprob_spark.backends.local.backend import local_backend
from convprob_spark.nowcast.changes.notices import Subject
from convprob_spark.report.budget.page import budget_page

MARKUP = '<img src=x onerror="document.title=1">'
LONG = "zebra_" * 13
FLAGS = (
    "headless disable-gpu disable-quic disable-dev-shm-usage no-first-run disable-background-networking "
    "disable-component-update disable-sync"
)


@pytest.fixture(scope="module")
def browser():
    driver = shutil.which("chromedriver")
    assert driver, "chromedriver was not found. Install it, with Chromium or Chrome."
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium") or ""
    for flag in FLAGS.split():
        options.add_argument(f"--{flag}")
    if hasattr(os, "geteuid") and os.geteuid() == 0:  # Chromium does not start as root with its sandbox.
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as started:
        yield started


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    rows = nowcast_rows(
        {"campaign": "Sofas", "cost": 10_000},
        {"campaign": "lamps", "cost": 900} | OFF,
        {"campaign": MARKUP, "cost": 25.5} | EARLY,
        {"campaign": LONG, "cost": None} | UNKNOWN,
        {"campaign": None, "cost": 2000, "week": WEEK_BEFORE} | WITHHELD,
    )
    path = tmp_path_factory.mktemp("page") / "budget.html"
    with local_backend() as backend:
        weeks = arrival_rows((-1, 800, 0), (0, 600, 400), (1, 0, 300)).to_pylist()
        gaps = [notice(Subject.GAP, series=series) for series in (MARKUP, LONG)]
        report = replace(report_of(backend.from_rows(rows), notices=gaps), arrivals=weeks)
        path.write_text(budget_page(report), encoding="utf-8")
    return path.as_uri()


@pytest.fixture
def page(browser, address):
    resize(browser, 1280)
    browser.get(address)
    yield browser
    assert browser.get_log("browser") == []  # A blocked script or a failed request would be logged.


def resize(browser, width):
    metrics = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)


def heading(page, text):
    return page.find_element(By.XPATH, f"//th[button='{text}']")


def column(page, text):
    place = heading(page, text).get_property("cellIndex") + 1
    cells = page.find_elements(By.CSS_SELECTOR, f".sortable td:nth-child({place})")
    return [cell.get_property("textContent") for cell in cells]


def test_a_click_sorts_by_number_and_missing_figures_stay_last(page):
    heading(page, "Spent").click()
    assert column(page, "Spent") == ["10,000", "2,000", "900.00", "25.50", "–"]
    assert heading(page, "Spent").get_attribute("aria-sort") == "descending"
    heading(page, "Spent").click()
    assert column(page, "Spent") == ["25.50", "900.00", "2,000", "10,000", "–"]
    assert column(page, "campaign") == [MARKUP, "lamps", "no campaign", "Sofas", LONG]


def test_the_keyboard_reaches_the_headings_and_sorts(page):
    def press(*keys):
        webdriver.ActionChains(page).send_keys(*keys).perform()

    press(Keys.TAB, Keys.TAB, Keys.ENTER)
    assert column(page, "campaign") == [MARKUP, "lamps", "Sofas", LONG, "no campaign"]
    press(Keys.SPACE)
    assert column(page, "campaign") == [LONG, "Sofas", "lamps", MARKUP, "no campaign"]
    press(Keys.TAB, Keys.ENTER)
    assert column(page, "Week of")[0] == "2025-10-27"
    assert [cell.text for cell in page.find_elements(By.CSS_SELECTOR, "[aria-sort]")] == ["Week of"]


def test_a_users_markup_is_shown_and_the_charts_are_drawn(page):
    assert page.find_element(By.CSS_SELECTOR, ".shelf.early h3").text == MARKUP
    assert page.find_element(By.CSS_SELECTOR, ".urgent bdi").text == MARKUP
    assert page.title == "Budget report"
    widths = [image.get_property("naturalWidth") for image in page.find_elements(By.TAG_NAME, "img")]
    assert len(widths) == 5
    assert min(widths) > 0


def test_the_weeks_bars_are_to_scale_and_on_one_line(page):
    bars = [bar.rect for bar in page.find_elements(By.CSS_SELECTOR, ".bar span")]
    assert [10 * bar["width"] / bars[0]["width"] for bar in bars] == pytest.approx([10, 0, 7.5, 5, 0, 3.75], abs=0.1)
    assert bars[2]["y"] == bars[3]["y"]


def test_on_a_phone_only_the_table_scrolls_sideways(page):
    resize(page, 340)
    root, frame = page.find_element(By.TAG_NAME, "html"), page.find_element(By.CLASS_NAME, "frame")
    assert root.get_property("scrollWidth") == root.get_property("clientWidth") <= 340
    assert frame.get_property("scrollWidth") > 340
    assert page.find_element(By.CLASS_NAME, "weeks").rect["width"] <= frame.rect["width"]
    heading(page, "Spent").click()
    assert column(page, "Spent")[0] == "10,000"
