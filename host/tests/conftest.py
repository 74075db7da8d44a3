import shutil
import signal

import pytest
from hypothesis import settings

import ssf_swarm as ssf
from ssf_swarm.garbage import collect_seldom

collect_seldom()
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# `&` and nohup leave these ignored, here and in every child, and some tests send them.
signal.signal(signal.SIGINT, signal.default_int_handler)
for ending in (signal.SIGHUP, signal.SIGQUIT):
    signal.signal(ending, signal.SIG_DFL)


def pytest_collection_modifyitems(items):
    """Begin with the tests that wait longest on real time, so that no core idles at the end."""
    items.sort(key=lambda item: item.path.name not in ("test_install.py", "test_used_boards.py"))


@pytest.fixture(autouse=True)
def scratch_home(tmp_path, monkeypatch):
    """No test touches the user's swarm key, or writes to the checkout."""
    monkeypatch.setenv("SSF_KEY_FILE", str(tmp_path / "key" / "swarm.key"))
    monkeypatch.setenv("SSF_IMAGE_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("SSF_IMAGE_URL", (tmp_path / "no-site").as_uri())
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def undrawn_figures(request, monkeypatch):
    """Figures are built, but laid out and drawn only in the tests that are marked `figures`."""
    monkeypatch.setattr("ssf_swarm.reports.second_core.is_free", lambda: False)  # Tests fill both.
    if not request.node.get_closest_marker("figures"):
        monkeypatch.setattr("matplotlib.figure.Figure.get_layout_engine", lambda _: None)
        monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, to, **__: to.touch())


@pytest.fixture(scope="session")
def channel():
    with ssf.connect("virtual:8", loss=0.2) as fleet:
        return ssf.calibrate(fleet)


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    names = ("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        path = next(filter(None, map(shutil.which, names)))
        yield (browser := playwright.chromium.launch(executable_path=path))
        browser.close()
