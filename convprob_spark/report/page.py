"""The parts of an HTML page. The template escapes all their text."""

import base64
import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files

import pandas as pd
from jinja2 import Environment, FunctionLoader, StrictUndefined
from matplotlib.figure import Figure

from convprob_spark import __version__
from convprob_spark.report.figures import svg
from convprob_spark.report.text import aligned

RESULTS_NOTE = "The figures behind this page are in results.csv."


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    prose: bool = False
    """Whether the cells are text, and not figures to be aligned."""

    @classmethod
    def of(cls, frame: pd.DataFrame, columns: Mapping[str, tuple[str, str]]) -> "Table":
        """``columns`` maps each column to its heading and format. A missing value is a dash."""
        rows = [
            ["-" if pd.isna(row[name]) else format(row[name], spec) for name, (_, spec) in columns.items()]
            for row in frame.to_dict("records")
        ]
        return cls([heading for heading, _ in columns.values()], rows)

    def __str__(self) -> str:
        return "\n".join(aligned(list(zip(self.header, *self.rows, strict=True)), left=[0]))


@dataclass(frozen=True)
class Picture:
    figure: Figure
    caption: str

    @property
    def source(self) -> str:
        return "data:image/svg+xml;base64," + base64.b64encode(svg(self.figure)).decode()


@dataclass(frozen=True)
class Section:
    title: str
    paragraphs: Sequence[str] = ()
    table: Table | None = None
    pictures: Iterable[Picture] = ()
    warnings: Sequence[str] = ()
    is_printed: bool = True
    """Whether a command that prints its sections includes this one."""

    def __str__(self) -> str:
        return "\n".join(map(str, filter(None, [self.title, self.table, *self.paragraphs])))


def failures_section(counts: Mapping[tuple[str, str], int], treatment: str) -> Section:
    """List the failed fits. ``counts`` is by estimator and reason, and ``treatment`` says how they were scored."""
    if not counts:
        return Section("Failed fits", ["Every fit succeeded."], is_printed=False)
    rows = [[f"{name}: {reason}", f"{count:,}"] for (name, reason), count in sorted(counts.items())]
    return Section("Failed fits", [treatment], Table(["estimator and reason", "fits"], rows), is_printed=False)


def render(title: str, answer: str, sections: Sequence[Section], note: str = "", whole: bool = True) -> bytes:
    """Return a page whose footer ends with ``note``. With ``whole=False`` it is one element, for a notebook."""
    page = fill("page.html", title=title, answer=answer, sections=sections, note=note, whole=whole)
    return page.encode(errors="replace")


def fill(template: str, script: str | None = None, **values: object) -> str:
    """Fill ``page.html``, or a template that extends it. ``script`` names the only script that the page may run."""
    code = "" if script is None else _read(script)
    digest = base64.b64encode(hashlib.sha256(code.encode()).digest()).decode()
    shared = {"note": "", "whole": True, "version": __version__, "script": code, "script_hash": digest}
    pages = Environment(loader=FunctionLoader(_read), autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    return pages.get_template(template).render(shared | values)


def _read(name: str) -> str:
    return files("convprob_spark.report").joinpath(name).read_text(encoding="utf-8")
