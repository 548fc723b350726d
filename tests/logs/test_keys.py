"""Keys of several columns, the warnings about keys, and the flags that read the conversions table."""

import pandas as pd
import pytest
from support import assert_same_fit, fit_local, make_log

import convprob_spark
from convprob_spark import InputError
from convprob_spark.events.columns.raw import Columns

LOG = make_log(600).assign(shop=lambda log: log.index // 25, visit=lambda log: log.index % 25)
LOG["id"] = "k" + LOG.index.astype(str)
CLICKS, SALES, EXPECTED = LOG.drop(columns="sale"), LOG.dropna(subset="sale"), fit_local(LOG, Columns())
TABLES = "--input", "clicks.csv", "--conversions", "sales.csv", "--click-time", "click", "--conversion-time", "sale"
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def fit(clicks=CLICKS, sales=SALES, key="id", **options):
    model = convprob_spark.fit(
        clicks, click_time="click", conversion_time="sale", conversions=sales, key=key, **options
    )
    return model.summary.to_dict()


def test_a_key_has_several_columns_whose_names_may_differ(fit_json, tmp_path):
    """Run together, shop 1 with visit 11 and shop 11 with visit 1 would be one key."""
    sales = SALES.rename(columns={"shop": "store, no.", "visit": "n"}).astype({"n": float})
    assert_same_fit(fit(sales=sales, key=["shop", "visit"], conversion_key=["store, no.", "n"]), EXPECTED)
    CLICKS.to_csv("clicks.csv")
    sales.to_csv("sales.csv")
    (tmp_path / "job.toml").write_text('conversion-key = ["store, no.", "n"]')
    assert_same_fit(fit_json(*TABLES, "--key", "shop,visit", "--config", "job.toml"), EXPECTED)
    assert (
        convprob_spark.load("model").nowcast(CLICKS, [], conversions=sales).conversions[0]
        == EXPECTED.metadata.conversions
    )


def test_a_column_whose_name_holds_a_comma_is_one_key():
    clicks, sales = (table.rename(columns={"id": "campaign,device"}) for table in (CLICKS, SALES))
    assert_same_fit(fit(clicks, sales, "campaign,device"), EXPECTED)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"key": ["shop", "visit"], "conversion_key": "id"}, "as many columns"),
        ({"sales": SALES.drop(columns="id")}, "pass `conversion_key`"),
        ({"sales": SALES.assign(id=SALES.id.str.upper())}, "differs only in case"),
        ({"sales": None, "key": None, "conversion_key": "id"}, "names columns of `conversions`"),
        ({"conversion_timezone": "Mars"}, '`conversion_timezone` is "Mars"'),
    ],
)
def test_what_cannot_be_joined_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        fit(**options)


def test_a_heavy_key_and_keys_in_another_case_are_named():
    clicks = CLICKS.assign(id=CLICKS.id.where(CLICKS.index < 540, "0"))
    sales = SALES[SALES.index < 540]
    warnings = " ".join(fit(clicks, pd.concat([sales[:1].assign(id="K7"), sales]))["warnings"])
    assert 'The key "0" holds 60 of the 600 clicks' in warnings
    assert """1 of the conversions have a key that differs only in case from a click's, such as "K7\"""" in warnings
    assert "no click has" not in warnings


def test_a_key_is_the_same_behind_a_spreadsheets_guard_and_a_prefix_is_shown():
    number, sales = (10**18 + LOG.index).astype(str), SALES.assign(id=10**18 + SALES.index)
    assert_same_fit(fit(CLICKS.assign(id=('="' + number + '"').where(LOG.visit > 9, "'" + number)), sales), EXPECTED)
    with pytest.raises(InputError, match=r'One of them has "1\d+", and a click has "l:1\d+"'):
        fit(CLICKS.assign(id="l:" + number), sales)


def test_an_advertising_id_of_zeros_matches_nothing():
    zeros = "00000000-0000-0000-0000-000000000000"
    found = fit(*(table.assign(id=table.id.where(table.index < 500, zeros)) for table in (CLICKS, SALES)))
    assert found["conversions"] == (SALES.sale[SALES.index < 500] <= LOG.click.max()).sum()
    assert "100 of the clicks have no key" in " ".join(found["warnings"])


def test_duplicates_are_counted_after_the_conditions():
    clicks = pd.concat([CLICKS.assign(kind="click"), CLICKS.assign(kind="view")])
    found = fit(clicks, where="kind = 'click' AND shop > 0")
    assert (found["clicks"], found["warnings"]) == (575, [])


def test_the_conversions_table_has_reading_flags_of_its_own(fit_json):
    CLICKS.to_csv("clicks.csv")
    local = pd.to_datetime(SALES.sale + 2 * 3600, unit="s").dt.strftime("%S.%M.%H %d%m%Y")
    pd.concat([SALES.id, local], axis=1).to_csv("sales.csv", sep="~", header=False, index=False, encoding="utf-16-le")
    file = "--conversion-sep", "~", "--conversion-columns", "id,sale", "--conversion-encoding", "utf-16-le"
    times = "--conversion-time-format", "%S.%M.%H %d%m%Y", "--conversion-timezone", "+02:00"
    assert_same_fit(fit_json(*TABLES, "--key", "id", *file, *times), EXPECTED)
    assert_same_fit(fit(sales=SALES.assign(sale=SALES.sale / 60), conversion_time_unit="m"), EXPECTED)
