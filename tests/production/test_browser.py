"""What a user sees in Chromium. Every request that would leave loopback is stopped."""

import json
import re
import shutil
import time
import warnings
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
        page.get_by_role("link", name=re.compile(rf"^{label} \d")).bounding_box()["y"]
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


@pytest.fixture(scope="module")
def weeks(team_server, simulate, describe, tmp_path_factory):
    """On a team's server: two runs with other factors, a promotion, and then a grid."""
    address, _ = team_server
    folder = tmp_path_factory.mktemp("weeks")
    simulate(3000).to_csv(folder / "members.csv", index=False)
    keys = {"name": "weeks", "models": [{"estimator": "glm", "tune": False}], "cv": {"folds": 2}}
    fewer = {"factors": {"region": "categorical", "sex": "categorical"}}
    path = str(folder / "members.csv")
    options = {"tracking_uri": address, "workers": 1}
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.simplefilter("ignore", mlpricing.PricingWarning)
        patch.setenv("NO_PROXY", "127.0.0.1")
        first = mlpricing.run(describe(path, fewer, **keys), folder / "first", **options)
        second = mlpricing.run(describe(path, **keys), folder / "second", **options)
        mlpricing.promote("weeks", tracking_uri=address)
        sweep = {"models.0.params.alpha": [0.001, 10]}
        grid = mlpricing.run(describe(path, sweep=sweep, **keys), folder / "grid", **options)
    return first, second, grid


def open_narrow(page, address):
    """On a first visit MLflow opens a panel of its own, which a user closes once."""
    page.set_viewport_size({"width": 1280, "height": 900})
    page.goto(address)
    page.get_by_role("button", name="Close").last.click()


def shown_whole(cell):
    api.expect(cell).to_be_in_viewport(ratio=1)
    return cell.evaluate("own => own.scrollWidth <= own.clientWidth")


def test_rows_of_several_runs_are_told_apart_and_keep_their_scores(weeks, page):
    def assert_scores():
        for result in weeks:
            for row in result.leaderboard.itertuples():
                name = re.escape(f"{row.model} {row.cv_premium_deviance:.6g} · ")
                link = page.locator(f"a[href$='/runs/{row.run_id}']")
                api.expect(link).to_have_text(
                    re.compile(name + r"\d\d \w+ \d\d:\d\d"), timeout=60_000
                )
                api.expect(link).to_be_in_viewport()

    first, second, grid = weeks
    open_narrow(page, grid.url)
    assert_scores()
    texts = ["2: region, sex", "3: age, region, sex", *grid.leaderboard["variant"]]
    for text in [*texts, *(result.run_id[:8] for result in weeks)]:
        assert shown_whole(page.get_by_role("gridcell", name=text, exact=True).first)
    page.reload()
    assert_scores()
    page.locator(f"a[href$='/runs/{second.leaderboard['run_id'][0]}']").click()
    page.get_by_text("About this run").wait_for()
    page.go_back()
    assert_scores()

    ids = json.dumps([result.leaderboard["run_id"][0] for result in (first, second)])
    place = re.search(r"experiments/(\d+)", grid.url)[1]
    page.goto(f'{grid.url.partition("#")[0]}#/compare-runs?runs={ids}&experiments=["{place}"]')
    page.get_by_text("Show diff only").first.click()
    page.get_by_role("rowheader", name="experiment.data.factors.age.kind").wait_for()
    api.expect(page.get_by_role("rowheader", name="experiment.cv.folds")).to_have_count(0)


def test_the_promoted_models_page_shows_its_version(weeks, page):
    open_narrow(page, weeks[1].url)
    page.get_by_role("link", name="Models", exact=True).click()
    page.get_by_text("Logged from").wait_for()
    page.set_viewport_size({"width": 2200, "height": 900})
    registered = page.get_by_role("row").filter(has=page.locator("a[href*='/weeks/versions/1']"))
    api.expect(registered).to_have_count(1, timeout=30_000)
    # Newest first, the grid's two models are followed by the promoted one.
    page.get_by_role("link", name="glm", exact=True).nth(2).click()
    page.get_by_text("Model versions").wait_for()
    api.expect(page.get_by_text("v1", exact=True)).to_be_visible(timeout=30_000)


def test_a_reports_links_work_inside_mlflow(weeks, page):
    grid = weeks[2]
    open_narrow(page, f"{grid.url.partition('?')[0]}/{grid.run_id}/artifacts/report.html")
    frame = page.frame_locator("iframe")
    title = frame.locator("h1").inner_text()
    frame.locator("a[href^='variants/']").first.click()
    last = frame.locator("nav a[href^='#']").last
    heading = frame.get_by_role("heading", name=last.inner_text(), exact=True)
    api.expect(heading).not_to_be_in_viewport()
    last.click()
    api.expect(heading).to_be_in_viewport()
    frame.locator("a[href='../../report.html']").first.click()
    api.expect(frame.locator("h1")).to_have_text(title)
    api.expect(frame.locator("a[href^='variants/']").first).to_be_attached()
