import re
import runpy

from mlpricing.cli.main import COMMANDS


def pages(root):
    return [root / "README.md", root / "CONTRIBUTING.md", *(root / "docs").glob("*.md")]


def test_the_reference_of_keys_is_the_schemas(root):
    expected = runpy.run_path(root / "docs/write_keys.py")["page"]()
    assert (root / "docs/keys.md").read_text("utf-8") == expected, "run `make docs`"


def test_every_link_leads_to_a_file(root):
    for page in pages(root):
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_readme_names_every_page_and_command(root):
    readme = (root / "README.md").read_text("utf-8")
    # The site's front page stands in for the README there.
    names = {page.name for page in (root / "docs").glob("*.md")} - {"index.md"}
    assert [name for name in names if name not in readme] == []
    assert [name for name in COMMANDS if not re.search(rf"(`|mlpricing ){name}\b", readme)] == []


def test_the_readmes_experiment_and_python_run(root, simulated_members, tmp_path, monkeypatch):
    blocks = dict(re.findall(r"```(yaml|python)\n(.*?)```", (root / "README.md").read_text(), re.S))
    monkeypatch.chdir(tmp_path)
    members = simulated_members(6000, years=1).assign(years=1.0)
    members.to_csv("members.csv", index=False)
    members[["age", "region"]].assign(age=50).to_csv("new_members.csv", index=False)
    (tmp_path / "my-plan.yaml").write_text(blocks["yaml"] + "tuning: {trials: 1}\ncv: {folds: 2}\n")
    names = {}
    exec(blocks["python"], names)
    assert len(names["result"].leaderboard) == 4


def test_the_walk_through_the_code_names_files_that_exist(root):
    named = re.findall(r"`([\w/]+(?:\.py|/))`", (root / "docs/walkthrough.md").read_text("utf-8"))
    assert len(named) > 30
    assert [n for n in named if not (root / "mlpricing" / n).exists()] == ["mlpricing/"]
