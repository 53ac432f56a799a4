"""What a user sees in Chromium. Every request that would leave loopback is stopped."""

import re
import shutil
import time
from urllib.parse import urlsplit

import pandas as pd
import pytest

import mlpricing

api = pytest.importorskip("playwright.sync_api")
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="no chromium on PATH")

LEVEL = "<script>alert(1)</script>"


@pytest.fixture(scope="module")
def browser():
    with api.sync_playwright() as playwright:
        offline = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server"]
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=offline)


@pytest.fixture
def page(browser):
    page = browser.new_page(viewport={"width": 1500, "height": 900})
    page.set_default_timeout(120_000)
    yield page
    page.close()


@pytest.mark.filterwarnings("ignore::mlpricing.errors.PricingWarning")
def test_reports_show_a_level_as_text_and_stay_offline(sweep, members, page, tmp_path):
    watched = mlpricing.monitor(sweep.best, members, tmp_path / "out")
    faults, requests = [], []
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda request: requests.append(request.url))
    for folder in (sweep.folder, watched.folder):
        page.goto((folder / "report.html").as_uri())
        assert page.get_by_text(LEVEL, exact=True).count() > 0
        assert page.locator("script").count() == 0
        widths = page.eval_on_selector_all("img", "all => all.map(image => image.naturalWidth)")
        assert widths and all(widths)
    assert not faults
    assert {urlsplit(url).scheme for url in requests} - {"data"} == {"file"}


@pytest.fixture(scope="module")
def link(sweep, serve, tmp_path_factory):
    """The link that `ui` prints."""
    folder = tmp_path_factory.mktemp("ui")
    with serve(["mlpricing", "ui", "every", "--no-browser"], folder) as address:
        while not (printed := re.search(rf"{address}/#\S+", (folder / "server.log").read_text())):
            time.sleep(0.1)
        yield printed[0]


def test_the_link_shows_the_models_best_first_without_a_click(sweep, page, link):
    page.set_viewport_size({"width": 1280, "height": 720})
    page.goto(link)
    for name in ("cv_premium_deviance", "cv_rmse", "cv_mape", "xvcic"):
        api.expect(page.get_by_text(name, exact=True).last).to_be_in_viewport(timeout=60_000)
    tops = [
        page.get_by_role("link", name=label, exact=True).bounding_box()["y"]
        for label in sweep.leaderboard["model"]
    ]
    # A blend that keeps to its best member ties with it.
    shown = sweep.leaderboard.assign(top=tops).sort_values("top")["cv_premium_deviance"]
    assert shown.tolist() == sweep.leaderboard["cv_premium_deviance"].tolist()
    xvcic = sweep.leaderboard["xvcic"].dropna().item()
    page.get_by_text(str(xvcic)[:6]).first.wait_for()

    page.get_by_role("link", name="Models", exact=True).click()
    page.get_by_text("Logged from").wait_for()
    api.expect(page.get_by_text("Ready", exact=True)).to_have_count(len(sweep.leaderboard))


def test_pricing_matrices_open_side_by_side(sweep, page, link):
    page.set_viewport_size({"width": 2200, "height": 1000})
    page.goto(f"{link}&compareRunsMode=ARTIFACT")
    page.get_by_text(f"region {LEVEL}, sex F").first.wait_for(state="attached")
    boxes = []
    for label in sweep.leaderboard["model"][:2]:
        matrix = pd.read_csv(sweep.folder / "models" / label / "pricing_matrix.csv")
        shown = page.get_by_text(f"{matrix['pure_premium'][0]:.6f}"[:-2]).first
        boxes.append(shown.bounding_box())
    assert boxes[0]["y"] == boxes[1]["y"]
