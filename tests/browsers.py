"""A report in Chromium or Firefox, used with the pointer and the keys as a person would."""

# Some lines are JavaScript, and as long as the page's own.
# ruff: noqa: E501

import os
import re
import shutil
import time
from pathlib import Path

import pytest

from jtpmbm._io.report.html import report_html

_PROGRAMS = {
    "chromium": (("chromium", "chromium-browser", "google-chrome"), "chromedriver"),
    "firefox": (("firefox-esr", "firefox"), "geckodriver"),
}
BROWSERS = tuple(_PROGRAMS)
ENTER, ESCAPE, RIGHT = "\ue007", "\ue00c", "\ue014"  # as WebDriver names these keys
_CHROMIUM = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
)
_WATCH = "<body><script>const errors = []; onerror = (message) => errors.push(message);</script>"
# Firefox's driver sees none of the page's constants, so an expression runs as a script of the page.
_EVALUATE = """
    const script = document.createElement("script");
    script.textContent = `window.found = { value: (function () { return ${arguments[0]}; })(...${JSON.stringify(arguments[1])}) }`;
    window.found = null;
    document.head.appendChild(script).remove();
    return window.found.value;
"""
_FRAME = "requestAnimationFrame(() => requestAnimationFrame(arguments[0]))"


def _started(name, downloads):
    """The browser and its driver are named, so Selenium looks for neither on the network."""
    programs, driver = _PROGRAMS[name]
    program, driver = next(filter(None, map(shutil.which, programs)), None), shutil.which(driver)
    if program is None or driver is None:
        pytest.skip(f"no {name} with its driver on the PATH")
    webdriver = pytest.importorskip("selenium.webdriver")
    if name == "firefox":
        options = webdriver.FirefoxOptions()
        options.binary_location = program
        options.add_argument("-headless")
        options.set_preference("browser.download.folderList", 2)
        options.set_preference("browser.download.dir", str(downloads))
        options.set_preference("browser.download.alwaysOpenPanel", False)
        return webdriver.Firefox(options, webdriver.FirefoxService(driver))
    options = webdriver.ChromeOptions()
    options.binary_location = program
    for flag in (*_CHROMIUM, *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)):
        options.add_argument(flag)
    options.add_experimental_option("prefs", {"download.default_directory": str(downloads)})
    return webdriver.Chrome(options, webdriver.ChromeService(driver))


class Page:
    def __init__(self, name, downloads):
        self.downloads = Path(downloads)
        self.driver = _started(name, downloads)
        self.width = None

    def open(self, folder, width=1300, address=None, afresh=True):
        """Open a copy of the folder's report that notes its errors. `address` is that of a server of the folder."""
        copy = Path(folder, "visit.html").absolute()
        copy.write_text(Path(folder, "report.html").read_text("utf-8").replace("<body>", _WATCH, 1), "utf-8")
        if width != self.width:
            self.driver.set_window_size(width, 950)
            self.width = width
        self.driver.get(f"{address}/{copy.name}" if address else copy.as_uri())
        if afresh and self("localStorage.length"):
            self("localStorage.clear()")
            self.driver.refresh()
        self.settle()

    def show(self, result, folder, width=1300):
        """Open a result's report, without writing the rest of its folder."""
        text = report_html(result._report())
        assert not re.search(r"https?:|\b(src|href)=\"", text)
        Path(folder, "report.html").write_text(text, "utf-8")
        self.open(folder, width)

    def reload(self):
        self.driver.refresh()
        self.settle()

    def __call__(self, expression, *arguments):
        return self.driver.execute_script(_EVALUATE, expression, list(arguments))

    def settle(self):
        """Wait until the page is drawn."""
        self.driver.execute_async_script(_FRAME)
        assert self("errors") == []

    def find(self, selector, text=None):
        """The first element that fits, and holds this text."""
        every = "[...document.querySelectorAll(arguments[0])]"
        found = self(f"{every}.find((element) => element.textContent.includes(arguments[1]))", selector, text or "")
        assert found is not None, f"no {selector} with {text!r}"
        return found

    def text(self, selector):
        return self("document.querySelector(arguments[0]).textContent", selector)

    def cells(self, selector):
        rows = "[...document.querySelectorAll(arguments[0])]"
        return self(f"{rows}.map((row) => [...row.cells].map((cell) => cell.textContent))", f"{selector} tr:has(td)")

    def counted(self, name):
        """How many of these the map has drawn."""
        return int(self("$('map').dataset[arguments[0]]", name))

    def actions(self):
        from selenium.webdriver import ActionChains

        return ActionChains(self.driver, duration=0)

    def click(self, selector, text=None):
        self.find(selector, text).click()
        self.settle()

    def double_click(self, selector):
        self.actions().double_click(self.find(selector)).perform()
        self.settle()

    def pointing(self, pixel, selector="#map"):
        """Actions that begin at a pixel of an element."""
        self("document.querySelector(arguments[0]).scrollIntoView({ block: 'nearest' })", selector)
        left, top = self(
            "(({ x, y }) => [x, y])(document.querySelector(arguments[0]).getBoundingClientRect())", selector
        )
        actions = self.actions()
        actions.w3c_actions.pointer_action.move_to_location(round(left + pixel[0]), round(top + pixel[1]))
        return actions

    def click_at(self, pixel, selector="#map"):
        self.pointing(pixel, selector).click().perform()
        self.settle()

    def pixel_of(self, row):
        return self("pixelsOf(dots)(dotOfRow[arguments[0]])", int(row))

    def press(self, keys, selector=None):
        self.find(selector).send_keys(keys) if selector else self.actions().send_keys(keys).perform()
        self.settle()

    def select(self, selector, text):
        self.find(f"{selector} option", text).click()
        self.settle()

    def move_slider(self, share):
        slider = "Object.assign($('time'), { value: +$('time').min + arguments[0] * ($('time').max - $('time').min) })"
        self(f"{slider}.dispatchEvent(new Event('input'))", share)
        self.settle()

    def search(self, text):
        self.click("#tab-tracks")
        self.find("#search").clear()
        self.press(text + ENTER, "#search")

    def answers(self):
        """The lines that a saved file would hold, but for their times and those that were taken back."""
        lines = [line.rpartition(",")[0] for line in self("correctionsText()").splitlines()[1:]]
        return {line for line in lines if not line.endswith("withdrawn")}

    def until(self, condition, seconds=10):
        deadline = time.monotonic() + seconds
        while not (found := condition()):
            assert time.monotonic() < deadline
            time.sleep(0.03)
        return found

    def save(self):
        """Save the corrections, and return the file that the page's command names."""
        self.click("#save")
        path = self.downloads / self("fileName()")
        assert path.name in self.text("#command")
        self.until(lambda: path.exists() and path.stat().st_size)
        return path

    def load(self, path):
        before = self.text("#notice")
        self.find("#file").send_keys(str(path))
        self.until(lambda: self.text("#notice") != before)
        self.settle()
