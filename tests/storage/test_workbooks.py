import re
import zipfile
from datetime import date, datetime, timezone
from decimal import Decimal

import pyarrow as pa
import pytest
from python_calamine import CalamineWorkbook
from support import table_of

from convprob_spark import InputError
from convprob_spark.backends.table import ROWS
from convprob_spark.io.outputs.sinks import Sink

TEXTS = ["=1+1", "{=SUM(A1)}", "007", "+49 30", "mailto:x", "<r><t>x</t></r>", " größe ", "a\x01b"]


def cells(path):
    return CalamineWorkbook.from_path(str(path)).get_sheet_by_index(0).to_python()


def test_each_value_keeps_its_type_and_every_digit(backend, tmp_path):
    moment = datetime(2026, 3, 1, 4, 5, 6)
    row = {
        "=name": "=A1",
        "id": 2**60 + 1,
        "n": 12,
        "x": 0.25,
        "m": Decimal("1.50"),
        "b": True,
        "day": date(2026, 3, 1),
    }
    rows = pa.Table.from_pylist([row | {"at": moment.replace(tzinfo=timezone.utc)}, {"x": float("inf")}])
    sink = Sink(backend, str(tmp_path / "out.xlsx"))
    sink.check()
    assert sink.write(table_of(backend, rows))[ROWS] == 2
    assert cells(tmp_path / "out.xlsx") == [
        [*row, "at"],
        ["=A1", str(2**60 + 1), 12, 0.25, 1.5, True, date(2026, 3, 1), moment],
        ["", "", "", "inf", "", "", "", ""],
    ]


def test_text_is_never_a_formula_a_link_or_markup(local, tmp_path):
    Sink(local, str(tmp_path / "out.xlsx")).write(local.table(pa.table({"text": TEXTS})))
    assert [row[0] for row in cells(tmp_path / "out.xlsx")[1:]] == TEXTS
    with zipfile.ZipFile(tmp_path / "out.xlsx") as book:
        assert not re.search(b"<f[ >]|<hyperlink", book.read("xl/worksheets/sheet1.xml"))


@pytest.mark.parametrize(
    ("column", "words"), [(pa.nulls(1 << 20, pa.int8()), "A sheet holds"), (["x" * 40_000], "A cell")]
)
def test_what_a_sheet_cannot_hold_is_refused_and_not_cut(local, tmp_path, column, words):
    with pytest.raises(InputError, match=words):
        Sink(local, str(tmp_path / "out.xlsx")).write(local.table(pa.table({"a": column})))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["out.xls", "out.AVRO", "out.txt.gz", "out.xlsx.gz", "out.html"])
def test_the_ending_of_another_format_is_refused(local, tmp_path, name):
    with pytest.raises(InputError, match="convprob does not write"):
        Sink(local, str(tmp_path / name)).check()


def test_any_other_dot_is_part_of_a_folders_name(local, tmp_path):
    Sink(local, str(tmp_path / "scores.v2")).write(local.table(pa.table({"a": [1]})))
    assert len(list((tmp_path / "scores.v2").glob("*.parquet"))) == 1
