import base64
import io
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from support import COLUMNS, PROJECT, START, fit_local, make_log

from convprob_spark.events.columns.raw import Columns
from convprob_spark.model.saved.folder import load_model
from convprob_spark.report.model.summary import ModelSummary

TAGS = {"div", "style", "h1", "h2", "p", "table", "tr", "th", "td", "figure", "img", "figcaption", "footer"}
ODD = ["<script>x</script>", r"$\frac$ & $5", "{{7*7}}"]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.texts.append(text)

    def drawn_texts(self):
        pictures = (base64.b64decode(link.removeprefix("data:image/svg+xml;base64,")) for link in self.links)
        return [text for picture in pictures for text in ElementTree.fromstring(picture).itertext()]


@pytest.fixture(scope="module")
def summary():
    log = make_log()
    log["c"] = log.campaign.map(dict(zip("abcd", ["plain", *ODD], strict=True)))
    return ModelSummary(fit_local(log, Columns(("price",), ("c",))))


def test_the_page_answers_first_is_self_contained_and_keeps_names_as_text(summary):
    html, metadata = summary.to_html(), summary.to_dict()
    page = Page(html)
    assert re.search(rf'</h1>\s*<p class="answer">{metadata["expected_conversions"] / 3000:.1%} of 3,000 clicks', html)
    assert page.tags == TAGS | {"html", "head", "meta", "title", "body"}
    assert len(page.links) == 4 and all(link.startswith("data:") for link in page.links)
    assert not re.search(r"url\(|@import", html)
    assert {f"c={name}" for name in ODD} <= set(page.texts) & set(page.drawn_texts())


def test_a_notebook_gets_one_element_whose_styles_stay_inside_it(summary):
    html = summary._repr_html_()
    assert Page(html).tags == TAGS and html.startswith('<div class="convprob tex2jax_ignore mathjax_ignore">')
    rules = re.findall(r"([^{}]+)\{[^{}]*\}", re.search("<style>(.*)</style>", html, re.DOTALL)[1])
    assert len(rules) > 10 and all(part.split()[0] == ".convprob" for rule in rules for part in rule.split(","))


def test_the_figures_are_matplotlibs_and_draw_the_models_numbers(summary):
    figures, line = summary.figures(), summary._model.profile.timeline
    assert list(figures) == ["rates", "delay", "calibration", "effects"]
    drawn = {curve.get_label(): curve.get_ydata() for curve in figures["rates"].axes[0].lines}
    assert drawn["adjusted"] @ line.clicks == pytest.approx(summary.to_dict()["expected_conversions"])
    assert drawn["seen so far"] @ line.clicks == pytest.approx(summary.to_dict()["conversions"])
    figures["effects"].savefig(io.BytesIO(), format="png")  # As mathematics, one of the names would raise.


def test_a_wide_model_leads_with_its_real_effects_and_not_with_small_levels():
    log = make_log(6000).assign(site=np.random.default_rng(1).integers(0, 300, 6000))
    model = fit_local(log, Columns(("price",), ("campaign", "site")), max_exact_terms=50, estimator="naive")
    labels = [label.get_text() for label in ModelSummary(model).figures()["effects"].axes[0].get_yticklabels()]
    assert len(labels) == 15 and not any(label.startswith("site") for label in labels[:4])


@pytest.mark.parametrize(
    ("model", "pictures", "words"),
    [
        (lambda: load_model(PROJECT / "tests/model/format-1/weibull").fitted, 1, "Fit it again"),
        (lambda: fit_local(make_log(days=5), COLUMNS, estimator="naive"), 3, "No click's window has closed"),
        (lambda: fit_local(make_log(60, days=1 / 86_400), Columns(), START + 10**7), 3, "no terms but its"),
    ],
    ids=["format 1", "naive and young", "one moment and no covariates"],
)
def test_other_models_get_a_page_with_what_they_have(model, pictures, words):
    page = Page(ModelSummary(model()).to_html())
    assert len(page.links) == pictures and words in "".join(page.texts)
