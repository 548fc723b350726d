"""One log, saved in many ways. Each must give the fit of the clean log, or a message that names the cause."""

import gzip

import numpy as np
import pandas as pd
import pytest
from support import assert_same_fit, fit_local, make_log, table

from convprob_spark import InputError
from convprob_spark.io.formats.dialect import LONGEST_LINE, MAX_COLUMNS, ReadOptions
from convprob_spark.io.sources import text_files

LOG = make_log(400).drop(columns="p").astype({"sale": "Int64"})
LOG = LOG.assign(price=(LOG.price * 25).round(2), campaign=LOG.campaign.replace({"b": "été", "c": "007", "d": "7"}))
CLEAN = fit_local(LOG.astype({"sale": float}))
CSV = LOG.to_csv(index=False)
JSON = LOG.to_json(orient="records", lines=True, force_ascii=False)
HEADER, *LINES = CSV.splitlines(keepends=True)


def saved(sep=",", **columns):
    return LOG.assign(**columns).to_csv(index=False, sep=sep)


def prices(thousands, decimal):
    return LOG.price.map("{:,.2f}".format).str.translate({ord(","): thousands, ord("."): decimal})


FILES = {
    "pipes.csv": saved("|"),
    "padded.csv": CSV.replace(",", ", "),
    "decimal commas.csv": "sep=;\n" + saved(";", price=prices(".", ",")),
    "french numbers.csv": saved(price=prices("\u202f", ",")),
    "thousands.csv": saved(price=prices(",", ".")),
    "bom and crlf.csv": CSV.replace("\n", "\r\n").encode("utf-8-sig"),
    "old mac.csv": CSV.replace("\n", "\r"),
    "unmarked utf-16.txt": saved("\t").encode("utf-16-be"),
    "compressed.csv.gz": gzip.compress(CSV.encode("utf-16")),
    "line breaks.csv": saved(note=np.where(LOG.index % 50, "", 'one, "two"\r\nthree')),
    "empty rows.csv": "\n" + HEADER + "".join(LINES[:9]) + "\n,,,,,\n  \n" + "".join(LINES[9:]) + ",,,,,\n",
    "joined exports.csv": HEADER + "".join(LINES[:200]) + HEADER + "".join(LINES[200:]),
    "index and case.csv": LOG.rename(columns=lambda name: f" {name.upper()} ").to_csv(),
    "windows.jsonl": JSON.replace("\n", "\r\n\r\n").encode("utf-16"),
    "array.json": LOG.to_json(orient="records", indent=2),
    "text numbers.jsonl": LOG.assign(price=prices(".", ",")).to_json(orient="records", lines=True),
}


def write(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


@pytest.mark.parametrize("name", FILES)
def test_an_ordinary_file_gives_the_clean_fit(fit_file, tmp_path, name):
    found = fit_file(write(tmp_path / name, FILES[name]))
    assert_same_fit(found, CLEAN, 1e-9)
    assert (found["set_aside"], found["warnings"]) == ({}, CLEAN.metadata.warnings)


def test_titles_are_passed_over_and_a_totals_row_is_counted(fit_file, tmp_path):
    export = f'Click report\n"1 March 2024, to 14 April 2024"\n\n{CSV}Total,{LOG.price.sum():.2f},1200,--,--,--\n'
    found = fit_file(write(tmp_path / "export.csv", export))
    assert_same_fit(found, CLEAN, 1e-9)
    assert found["set_aside"] == {"totals row": 1}


@pytest.mark.parametrize(
    ("text", "encoding", "level"),
    [
        (CSV, "cp1252", "été"),
        (CSV, "cp1251", "весенняя распродажа"),
        (JSON.replace("\n", "\r\n"), "cp1252", "été"),
        (LOG.to_json(orient="records", force_ascii=False), "cp1252", "été"),
    ],
    ids=["western", "cyrillic", "json", "json array"],
)
def test_a_code_page_is_read_and_named(fit_file, tmp_path, text, encoding, level):
    found = fit_file(write(tmp_path / "log", text.replace("été", level).encode(encoding)))
    assert table(found).estimate[f"campaign={level}"] == pytest.approx(table(CLEAN).estimate["campaign=été"])
    assert f"was read as {encoding}" in found["warnings"][0]


def test_what_shows_only_beyond_the_sample(fit_file, tmp_path, monkeypatch):
    monkeypatch.setattr(text_files, "HEAD_BYTES", 2000)
    late = LOG.assign(note=np.where(LOG.index == 390, "two\nlines", "")).sort_values("campaign")
    assert_same_fit(fit_file(write(tmp_path / "log.csv", late.to_csv(index=False).encode("cp1252"))), CLEAN)


def test_a_stray_quote_costs_its_own_line_and_no_other(fit_file, tmp_path):
    found = fit_file(write(tmp_path / "log.csv", HEADER + '1700000000,"5,1,a,desk,\n' + "".join(LINES)))
    assert_same_fit(found, CLEAN, 1e-9)
    assert found["set_aside"] == {"malformed line": 1}


def test_a_glob_over_files_that_differ_in_layout_and_encoding(fit_file, tmp_path):
    write(tmp_path / "a.csv", LOG[:100].to_csv(index=False))
    write(tmp_path / "b.csv", LOG[100:].iloc[:, ::-1].to_csv(index=False, sep=";").encode("utf-16"))
    write(tmp_path / "c.csv", HEADER)
    write(tmp_path / "notes.txt", "not a log")
    assert_same_fit(fit_file(tmp_path / "*.csv"), CLEAN)


def test_names_with_spaces_dots_backticks_and_accents(fit_file, tmp_path):
    names = {"click": "Click time", "sale": "sale.at", "price": "pri`ce", "campaign": "re\u0301gion"}
    path = write(tmp_path / "log.csv", LOG.rename(columns=names).to_csv(index=False))
    columns = {"numeric": ["pri`ce", "visits"], "categorical": ["Région", "device"]}
    found = fit_file(path, click_time="click time", conversion_time="sale.at", **columns)
    np.testing.assert_allclose(table(found).estimate, table(CLEAN).estimate)


def test_a_code_is_one_level_however_it_is_written(fit_file, tmp_path):
    campaign = LOG.campaign.mask((LOG.campaign == "7") & (LOG.index % 2 == 0), "7.0")
    assert_same_fit(fit_file(write(tmp_path / "log.csv", saved(campaign=campaign))), CLEAN)
    assert {"campaign=007", "campaign=7"} < set(table(CLEAN).index)


def test_a_mark_that_may_be_either_is_asked_for(fit_file, tmp_path):
    whole = LOG.assign(price=LOG.price.round())
    path = write(tmp_path / "log.csv", saved(";", price=whole.price.map("{:,.0f}".format)))
    with pytest.raises(InputError, match="--decimal point or --decimal comma"):
        fit_file(path)
    assert_same_fit(fit_file(path, ReadOptions(decimal="point")), fit_local(whole.astype({"sale": float})))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("long.csv", lambda: "x" * (LONGEST_LINE + 9), "more than 8 MiB"),
        ("late.csv", lambda: CSV * 20 + "x" * (LONGEST_LINE + 9), "more than 8 MiB"),
        ("wide.csv", lambda: ("1," * MAX_COLUMNS + "1\n") * 3, "the limit is 20,000"),
        ("joined.jsonl", lambda: JSON.replace("\n", "", 1), "two records on one line"),
        ("headless.csv", lambda: "".join(LINES), "--columns"),
        ("picture.csv", lambda: np.random.default_rng(0).bytes(5000), "is not text"),
    ],
)
def test_what_is_refused(fit_file, tmp_path, name, content, message):
    with pytest.raises(InputError, match=message):
        fit_file(write(tmp_path / name, content()))


@pytest.mark.parametrize("where", [None, "true"], ids=["directly", "through SQL"])
def test_parquet_with_nanoseconds(fit_file, tmp_path, where):
    click, sale = (pd.to_datetime(LOG[name], unit="s").astype("datetime64[ns]") for name in ("click", "sale"))
    local = click.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo").dt.tz_localize(None)
    LOG.assign(click=local, sale=sale.dt.tz_localize("UTC")).to_parquet(tmp_path / "log.parquet")
    assert_same_fit(fit_file(tmp_path / "log.parquet", timezone="Asia/Tokyo", where=where), CLEAN)


def test_a_parquet_file_that_lacks_a_categorical_column_has_it_missing(fit_file, tmp_path):
    LOG[:300].to_parquet(tmp_path / "a.parquet")
    LOG[300:].drop(columns="device").to_parquet(tmp_path / "b.parquet")
    expected = LOG.astype({"sale": float}).assign(device=LOG.device.where(LOG.index < 300))
    assert_same_fit(fit_file(tmp_path), fit_local(expected))
