import shutil
import signal
from dataclasses import replace

import pytest
from hypothesis import settings

import ssf_swarm as ssf
from ssf_swarm.fleet.deploy.bundle import firmware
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
    """Figures are built, but laid out and drawn only in the formats that a `figures` mark names."""
    from matplotlib.figure import Figure

    marker = request.node.get_closest_marker("figures")
    formats, savefig = marker.args if marker else (), Figure.savefig

    def save(figure, to, format, **options):
        savefig(figure, to, format=format, **options) if format in formats else to.touch()

    monkeypatch.setattr(Figure, "savefig", save)
    # Other tests keep the second core busy.
    monkeypatch.setattr("ssf_swarm.reports.second_core.is_available", lambda: False)
    if not formats:
        monkeypatch.setattr(Figure, "get_layout_engine", lambda _: None)


@pytest.fixture
def small_build(monkeypatch):
    """A hook updates the firmware. Virtual boards only store the build, so a part of it will do."""
    whole = firmware()
    kept = {name: data for name, data in whole.modules.items() if "/__init__." in name}
    for user in ("ssf_swarm.trials.hooks", "ssf_swarm.fleet.deploy.ota"):
        monkeypatch.setattr(f"{user}.firmware", lambda: replace(whole, modules=kept))


@pytest.fixture(scope="session")
def channel():
    with ssf.connect("virtual:8", loss=0.2) as fleet:
        return ssf.calibrate(fleet)


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    names = ("chromium", "chromium-browser", "google-chrome")
    # Chromium would start further renderers for each window, which costs more than our pages do.
    unused = "SpareRendererForSitePerProcess,WebUIOmniboxPopup,WebUIOmniboxAimPopup"
    thrifty = ["--disable-gpu", f"--disable-features={unused}"]
    with sync_playwright() as playwright:
        path = next(filter(None, map(shutil.which, names)))
        yield (browser := playwright.chromium.launch(executable_path=path, args=thrifty))
        browser.close()
