"""Helpers for tests that open a page in Chromium."""

from contextlib import contextmanager


@contextmanager
def live_page(browser, address, width=1280):
    """Whatever is done on the page, it asks no other host, logs nothing and fits the screen."""
    requests, complaints = [], []
    page = browser.new_page(viewport={"width": width, "height": max(width * 9 // 16, 700)})
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(error))
    page.goto(address)
    yield page
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    page.close()
    assert [url for url in requests if not url.startswith((address, "data:"))] == complaints == []


def overlapping(page, selector):
    """How many pairs of these elements overlap by more than a pixel."""
    boxes = page.eval_on_selector_all(selector, "all => all.map(it => it.getBoundingClientRect())")
    return sum(
        min(a["right"], b["right"]) - max(a["left"], b["left"]) > 1
        and min(a["bottom"], b["bottom"]) - max(a["top"], b["top"]) > 1
        for at, a in enumerate(boxes)
        for b in boxes[:at]
    )


def wait_for_text(page, selector, text):
    page.locator(selector, has_text=text).wait_for()
