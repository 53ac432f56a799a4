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
    assert [page.name for page in (root / "docs").glob("*.md") if page.name not in readme] == []
    assert [name for name in COMMANDS if not re.search(rf"(`|mlpricing ){name}\b", readme)] == []
