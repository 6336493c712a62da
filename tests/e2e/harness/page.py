"""What every view of the console is held to."""

import re
from collections.abc import Iterator

from playwright.sync_api import Page

COLOURS = """elements => elements.filter(it => it.checkVisibility() && it.innerText).map(it => {
  let behind = it;
  while (getComputedStyle(behind).backgroundColor === "rgba(0, 0, 0, 0)") behind = behind.parentElement;
  return [getComputedStyle(it).color, getComputedStyle(behind).backgroundColor];
})"""


def failing_on_faults(page: Page) -> Iterator[None]:
    """For a fixture: fails if a script throws, or anything breaks the content security policy."""
    faults = []
    page.on("pageerror", lambda error: faults.append(error.message))
    page.on("dialog", lambda dialog: faults.append(dialog.message))
    page.on("console", lambda message: faults.append(message.text))
    yield
    unexpected = [it for it in faults if not re.search(r"status of 40[0134]|net::ERR", it)]
    assert not unexpected, unexpected


def luminance(colour: str) -> float:
    red, green, blue = (
        (part / 12.92 if part <= 0.04045 else ((part + 0.055) / 1.055) ** 2.4)
        for part in (int(number) / 255 for number in re.findall(r"\d+", colour)[:3])
    )
    return float(0.2126 * red + 0.7152 * green + 0.0722 * blue)


def assert_legible(page: Page, scheme: str, width: int) -> None:
    """Nothing scrolls sideways, and all text has the contrast that WCAG AA asks for."""
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    pairs = page.locator("body, body *").evaluate_all(COLOURS)
    assert (luminance(pairs[0][1]) < 0.5) == (scheme == "dark")
    for pair in pairs:
        darker, lighter = sorted(map(luminance, pair))
        assert (lighter + 0.05) / (darker + 0.05) >= 4.5, pair
