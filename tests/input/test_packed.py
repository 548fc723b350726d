"""Workbooks and zip archives."""

import gc
import io
import json
import tempfile
import zipfile
from datetime import datetime, timedelta
from xml.sax.saxutils import escape

import numpy as np
import pandas as pd
import pytest
from support import FLAGS, assert_same_fit, fit_local, make_log

from convprob_spark import InputError
from convprob_spark.events.click_log import ClickLog
from convprob_spark.events.columns.raw import Columns
from convprob_spark.events.columns.values import numbers
from convprob_spark.events.spec import LogSpec
from convprob_spark.io import sources
from convprob_spark.io.formats.dialect import ReadOptions
from convprob_spark.io.sources import open_source

LOG = make_log(400).drop(columns="p")
CLEAN = fit_local(LOG)
CSV = LOG.to_csv(index=False)
OFFICE = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"


def archive(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as packed:
        for name, member in members.items():
            packed.writestr(name, member)
    return content.getvalue()


def cell(value):
    if isinstance(value, str) and value.startswith("#"):
        return f'<c t="e"><f>A1</f><v>{value}</v></c>'
    if isinstance(value, str):
        return f'<c t="inlineStr"><is><t>{escape(value)}</t></is></c>'
    if pd.isna(value):
        return "<c/>"
    if isinstance(value, datetime):
        return f'<c s="1"><v>{(value - datetime(1899, 12, 30)) / timedelta(days=1)!r}</v></c>'
    if isinstance(value, timedelta):
        return f'<c s="2"><v>{value / timedelta(days=1)!r}</v></c>'
    return f'<c t="b"><v>{value:d}</v></c>' if isinstance(value, bool) else f"<c><v>{value}</v></c>"


def workbook(merged=(), **sheets):
    """The least that makes an xlsx file. Its styles are plain, a date, and a duration."""
    entries = "".join(f'<sheet name="{name}" sheetId="{j}" r:id="{name}"/>' for j, name in enumerate(sheets, 1))
    links = "".join(f'<Relationship Id="{n}" Type="{OFFICE}/worksheet" Target="worksheets/{n}.xml"/>' for n in sheets)
    styles = "".join(f'<xf numFmtId="{number}"/>' for number in (0, 22, 46))
    parts = {
        "_rels/.rels": f'<Relationships><Relationship Id="a" Type="{OFFICE}/officeDocument" Target="xl/workbook.xml"/>'
        "</Relationships>",
        "xl/workbook.xml": f'<workbook xmlns:r="{OFFICE}"><sheets>{entries}</sheets></workbook>',
        "xl/_rels/workbook.xml.rels": f"<Relationships>{links}</Relationships>",
        "xl/styles.xml": f"<styleSheet><cellXfs>{styles}</cellXfs></styleSheet>",
    }
    for name, rows in sheets.items():
        data = "".join(f"<row>{''.join(map(cell, row))}</row>" for row in rows)
        merges = "<mergeCells>" + "".join(f'<mergeCell ref="{cells}"/>' for cells in merged) + "</mergeCells>"
        parts[f"xl/worksheets/{name}.xml"] = f"<worksheet><sheetData>{data}</sheetData>{merges}</worksheet>"
    return archive(parts)


def rows_of(log, hours=0):
    times = {name: pd.to_datetime(log[name] + 3600 * hours, unit="s") for name in ("click", "sale") if name in log}
    return [list(log.columns), *log.assign(**times).itertuples(index=False)]


def grouped_workbook():
    """Each campaign is written once, in a cell that is merged down its rows. The table starts at B2."""
    log = LOG.sort_values("campaign", ignore_index=True)
    merged = [f"E{rows.index[0] + 3}:E{rows.index[-1] + 3}" for _, rows in log.groupby("campaign")]
    rows = rows_of(log.assign(campaign=log.campaign.mask(log.campaign.duplicated())))
    return workbook(merged, Log=[[], *([None, *row] for row in rows)])


def ods_of_pandas_1():
    """It gives every cell but a date an ``office:value``, which is meant for numbers."""

    def cell(value):
        kind = "boolean" if isinstance(value, bool) else "string" if isinstance(value, str) else "float"
        value = str(value).lower()
        return f'<table:table-cell office:value-type="{kind}" office:value="{value}"><text:p/></table:table-cell>'

    log = LOG.assign(is_new=True).astype(object).fillna("")
    rows = (f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in [log.columns, *log.to_numpy()])
    content = f'<office:spreadsheet><table:table table:name="Log">{"".join(rows)}</table:table></office:spreadsheet>'
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return archive({"mimetype": kind, "META-INF/manifest.xml": "<manifest:manifest/>", "content.xml": content})


def response(name, **options):
    return json.dumps({"done": True, name: json.loads(LOG.to_json(orient="records"))}, **options).encode()


def parquet(log):
    content = io.BytesIO()
    log.to_parquet(content)
    return content.getvalue()


FILES = {
    "log.xlsx": lambda: workbook(Log=rows_of(LOG), Empty=[]),
    "misnamed.csv": lambda: workbook(Log=[["Click report"], [], *rows_of(LOG)]),
    "grouped.xlsx": grouped_workbook,
    "pandas.ods": ods_of_pandas_1,
    "response.json": lambda: response("records", indent=2),
    "response.txt": lambda: response("data"),
    "log.zip": lambda: archive({"log.csv": CSV.encode("utf-16"), "__MACOSX/._log.csv": b"\0", "export/": ""}),
    "parts.zip": lambda: archive({f"../{j}.txt": LOG[j::2].to_csv(index=False, sep="\t;"[j]) for j in (0, 1)}),
    "json.zip": lambda: archive({"log.json": LOG.to_json(orient="records", lines=True)}),
    "workbook.zip": lambda: archive({"log.xlsx": workbook(Log=rows_of(LOG))}),
    "partitions.zip": lambda: archive(
        {f"log/device={name}/0.parquet": parquet(part.drop(columns="device")) for name, part in LOG.groupby("device")}
    ),
}


def write(path, content):
    path.write_bytes(content)
    return path


@pytest.mark.parametrize("name", FILES)
def test_a_packed_log_gives_the_clean_fit(convprob_local, tmp_path, name):
    path = write(tmp_path / name, FILES[name]())
    found = json.loads(convprob_local("fit", "--input", path, *FLAGS, "--output", tmp_path / "model", "--json").stdout)
    assert_same_fit(found, CLEAN, 1e-9)
    assert (found["set_aside"], found["warnings"]) == ({}, CLEAN.metadata.warnings)


@pytest.mark.parametrize(
    "text",
    [
        '{"clicked_at": 1, "data": [{"a": 1}, {"a": 2}]}',
        '{"id": 1, "data": [{"key": "a", "value": 1}, {"key": "b", "value": 2}]}',
        '{"id": 1, "data": [{"a": 1}, {"a": 2}]}\n {"id": 2, "data": []}',
    ],
)
def test_an_event_with_a_list_of_its_own_is_no_response(local, tmp_path, text):
    path = write(tmp_path / "log.json", text.encode())
    assert "data" in open_source(local, str(path), ReadOptions()).table.schema.names


def test_a_web_page_that_is_named_as_a_workbook_is_refused(local, tmp_path):
    with pytest.raises(InputError, match="is HTML or XML"):
        open_source(local, str(write(tmp_path / "report.xls", LOG.to_html().encode())), ReadOptions())


def test_a_workbook_with_a_zone_line_units_and_a_footer(backend, tmp_path):
    log = LOG.assign(price=LOG.price.map("${:,.2f}".format))
    rows = [["Parameters:TimeZone=Asia/Tokyo"], *rows_of(log, hours=9), [], ["Confidential"], ["Made by Ann"]]
    path = write(tmp_path / "log.xlsx", workbook(Summary=[["Clicks", len(LOG)]], Log=rows))
    source = open_source(backend, str(path), ReadOptions())
    assert '"Log", was read, and not "Summary"' in source.warnings[0]
    events = ClickLog.open(source.table, None, LogSpec("click", "sale"), Columns(("price",))).events().collect()
    np.testing.assert_array_equal(numbers(events["click"]) / 1e6, LOG.click)
    np.testing.assert_array_equal(numbers(events["delay"]) / 1e6, LOG.sale - LOG.click)
    np.testing.assert_array_equal(numbers(events["n0"]), LOG.price)


def test_clicks_and_conversions_on_two_sheets(convprob_local, tmp_path):
    log = LOG.assign(id=LOG.index + 9e9)
    sheets = {"Clicks": rows_of(log.drop(columns="sale")), "Sales": rows_of(log[["id", "sale"]].dropna())}
    path = write(tmp_path / "log.xlsx", workbook(**sheets))
    flags = "--input", f"{path}#Clicks", "--key", "id", *FLAGS, "--json", "--conversions"
    found = json.loads(convprob_local("fit", *flags, f"{path}#sales", "--output", tmp_path / "model").stdout)
    assert_same_fit(found, CLEAN, 1e-9)
    result = convprob_local("fit", *flags, f"{path}#Orders", "--output", tmp_path / "other", exit_code=2)
    assert 'no sheet "Orders". It has: "Clicks", "Sales"' in result.stderr
    outputs = "--output", tmp_path / "other", "--rejects", path, "--overwrite"
    assert "overlaps the input" in convprob_local("fit", *flags, f"{path}#Sales", *outputs, exit_code=2).stderr


def test_the_text_of_each_kind_of_cell(local, tmp_path):
    row = ["007", 9e9, 1.234, True, datetime(2024, 3, 1, 12, 0, 1), timedelta(hours=30), 'a,"b"\nc', "#REF!"]
    path = write(tmp_path / "log.xlsx", workbook(Log=[list("abcdefgh"), row]))
    source = open_source(local, str(path), ReadOptions())
    assert 'hold an error, such as "#REF!"' in source.warnings[0]
    found = source.table.collect().to_pylist()[0]
    expected = ["007", "9000000000", "1.234", "true", "2024-03-01 12:00:01", "108000 s", 'a,"b"\nc', None]
    assert [found[name] for name in "abcdefgh"] == expected


def test_unpacked_files_last_as_long_as_their_table(local, tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    path = write(tmp_path / "log.zip", archive({"../../log.csv": CSV, "README.txt": "About this export"}))
    source = open_source(local, str(path), ReadOptions())
    assert '"README.txt"' in source.warnings[0]
    assert source.table.collect().num_rows == len(LOG)
    del source
    gc.collect()
    assert set(tmp_path.rglob("*")) == {scratch, path}


def with_password_flag(content):
    at = content.index(b"PK\x01\x02") + 8
    return content[:at] + b"\x01" + content[at + 1 :]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: archive({"log.csv": CSV})[:500], "Cannot unpack"),
        (lambda: archive({}), "There is no data"),
        (lambda: with_password_flag(archive({"log.csv": CSV})), "has a password"),
        (lambda: archive({"a.csv": CSV, "b.csv": "id,name\n1,a\n"}), 'log.zip/b.csv" do not have the same columns'),
        (lambda: workbook(Log=[]), "is empty"),
        (lambda: b"\xd0\xcf\x11\xe0" + bytes(600), "Cannot open the workbook"),
    ],
)
def test_what_is_refused(local, tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        open_source(local, str(write(tmp_path / "log.zip", content())), ReadOptions())


def test_a_large_archive_is_not_sent_to_spark(spark, tmp_path, monkeypatch):
    from convprob_spark.backends.spark.backend import spark_backend

    monkeypatch.setattr(sources, "MAX_SENT_BYTES", 1000)
    with spark_backend(spark) as backend, pytest.raises(InputError, match="too much to send to Spark"):
        open_source(backend, str(write(tmp_path / "log.zip", archive({"log.csv": CSV}))), ReadOptions())
