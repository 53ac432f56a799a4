"""What a user sees in Chromium. Every request that would leave loopback is stopped."""

import shutil
from urllib.parse import urlsplit

import pytest
from mlflow import MlflowClient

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


def test_the_ui_compares_two_models_and_opens_a_matrix(sweep, page, serve, tmp_path):
    experiment = MlflowClient(sweep.tracking_uri).get_experiment_by_name("every").experiment_id
    board = sweep.leaderboard.set_index("model")
    with serve(["mlpricing", "ui"], tmp_path) as address:
        page.goto(f"{address}/#/experiments/{experiment}/runs")
        page.get_by_role("button", name="Close").last.click()
        page.get_by_role("button", name="Views").click()
        page.get_by_text("Models, best first").click()
        for label in ("glm", "flat"):
            row = page.get_by_role("row").filter(
                has=page.get_by_role("link", name=label, exact=True)
            )
            row.get_by_role("checkbox").first.check()
        names = page.get_by_role("grid").get_by_role("link").all_inner_texts()
        assert sorted(names) == sorted(board.index)

        page.get_by_role("button", name="Compare", exact=True).click()
        page.get_by_text("Comparing 2 Runs").first.wait_for()
        page.get_by_role("link", name="cv_premium_deviance").wait_for()
        for score in board.loc[["glm", "flat"], "cv_premium_deviance"]:
            page.get_by_text(f"{score:.4g}", exact=True).first.wait_for()

        page.get_by_role("link", name=board.loc["glm", "run_id"]).first.click()
        page.get_by_role("tab", name="Artifacts").click()
        page.get_by_text("pricing_matrix.csv").first.click()
        page.get_by_text("actual_premium").first.wait_for()
        assert page.get_by_text(LEVEL, exact=True).count() > 0
