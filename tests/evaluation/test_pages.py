"""What all pages share: bands and money in words, whole labels, and charts that fit a phone."""

import html
import io
import re

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from mlpricing.report import charts
from mlpricing.report.page import MONEY, Chapter, Link, Page, Table, Text, write_page

LONG = "Northern Metropolitan Health District of "


def written(tmp_path, *blocks, **more):
    write_page(Page("title", "", [Chapter("chapter", blocks)], **more), tmp_path / "page.html")
    return (tmp_path / "page.html").read_text("utf-8")


def test_bands_are_worded_and_a_tables_money_has_one_format(tmp_path):
    frame = pd.DataFrame({"age": ["[0, 50)", "[50, inf)"], "[-inf, 12000)": [123456.7, -0.2]})
    page = written(tmp_path, Table(frame, formats={"[-inf, 12000)": MONEY}), Text("at [1.5, 2)"))
    cells = re.findall(r"<t[dh](?: [^>]*)?>(.*?)</t", page.replace("<thead>", ""))
    assert cells == ["age", "under 12,000", "0 to under 50", "123,457", "50 and over", "0"]
    assert "at 1.5 to under 2" in page


def test_long_and_foreign_labels_are_whole_in_the_key(tmp_path):
    labels = [f"{LONG}Greater", f"{LONG}<Lesser>", "北京", "Αθήνα", "[50, inf)"]
    figure, axes = charts.small_figure()
    charts.label_levels(axes, labels)
    axes.set_title(charts.short(f"in {charts.short(labels[0])}", 30))
    drawn = charts.chart("levels", figure)
    assert list(drawn.key) == [*labels[:3], f"in {labels[0]}"]
    ticks = [label.get_text() for label in axes.get_xticklabels()]
    assert ticks == ["Northern Metr… [1]", "Northern Metr… [2]", "[3]", "Αθήνα", "50+"]
    assert all(html.escape(label) in written(tmp_path, drawn) for label in drawn.key)


@pytest.mark.parametrize("count", [1, 2, 5])
def test_a_wide_chart_has_a_form_for_a_phone_that_loses_nothing(count):
    figure, panels = charts.new_figure(count)
    for axes in panels:
        axes.plot([0, 1], [0, 1])
        axes.set(title="a title", xlabel="across", ylabel="up")
    drawn = charts.chart("wide", figure)
    pieces = [Image.open(io.BytesIO(png)) for png in drawn.panels or [drawn.narrow]]
    assert len(pieces) == count and max(piece.width for piece in pieces) <= 560
    if drawn.panels:
        whole = Image.open(io.BytesIO(drawn.png))
        ink = [(np.asarray(image) < 255).sum() for image in (whole, *pieces)]
        assert sum(ink[1:]) == pytest.approx(ink[0], rel=0.01)


def test_a_link_is_always_a_relative_path(tmp_path):
    table = Table(pd.DataFrame({"name": ["a"]}), links={"name": ["variants/a #1/report.html"]})
    page = written(tmp_path, table, parent=Link("<up>", 'javascript:"'))
    assert 'href="variants/a%20%231/report.html">a</a>' in page
    assert 'href="javascript%3A%22">&lt;up&gt;</a>' in page
