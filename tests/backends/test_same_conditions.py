"""``--where`` picks the rows that Spark picks, or is left to Spark."""

from datetime import date, datetime

import pyarrow as pa
import pytest
from support import table_of

from convprob_spark import InputError
from convprob_spark.errors import NeedsSparkError

TIMES = [datetime(2024, 3, 1), datetime(2024, 3, 1, 23, 30), datetime(2024, 3, 2, 1), None, datetime(2023, 12, 31)]
ROWS = pa.table(
    {
        "id": [0, 1, 2, 3, 4],
        "n": [1, -7, 0, None, 12],
        "x": [0.1, float("nan"), -0.0, None, 2.5],
        "f": pa.array([0.1, 0.5, 1, None, 2], pa.float32()),
        "name": ["a", "A b", " é\u00a0", None, "it's 50%"],
        "code": ["007", "7", "10", None, "-3"],
        "odd `name": [True, False, True, None, False],
        "at": pa.array(TIMES, pa.timestamp("us", "UTC")),
        "day": [date(2024, 3, 1), date(2024, 3, 1), date(2024, 3, 2), None, date(2023, 12, 31)],
        "written": ["2024-03-01", "2024-03-02T01:00:00+02:00", "2024-03-02 01:00:00", None, "2023-12-31"],
        "device": [{"kind": "phone"}, {"kind": "desk"}, {"kind": None}, None, {"kind": "phone"}],
    }
)
SAME = [
    *("true", "N > 0 and not (x > 1 or x is null)", "x > 2", "x = 0", "x = 0.1", "f = 0.1", "f <= 0.5", "n == '12'"),
    *("n <=> null", "n != 1", "n in (1, 12, null)", "n not in (1, 12)", "n between -7 and 1", "n / 2 = 0.5"),
    *("n % 5 = -2", "-n * 2 + 1 > abs(x) - 1", "isnan(x)", "coalesce(n, 0) = 0", "code = 7", "code > 7.5"),
    *('name = "a"', "name < 'a'", r"name = 'it\'s 50%'", "name like '_ b'", "name not like '%a%'", "name ilike 'a%'"),
    *(r"name rlike '\\d+'", "lower(name) = 'a b'", "upper(name) in ('A')", "length(trim(name)) = 2"),
    *("startswith(name, 'A') or endswith(name, '%') or contains(name, 'é')", "substring(name, 2, 1) = ' '"),
    *(
        "`odd ``name`",
        "`odd ``name` = false",
        "device.kind = 'phone'",
        "cast(code as int) > 7",
        "cast(n as string) = '1'",
    ),
    *("at >= '2024-03-01 12:00'", "at < '2024-03-02T01:00:00+01:00'", "at > timestamp '2024-03-01 00:00:00'"),
    *("at >= date '2024-03-02'", "day = '2024-03-01'", "day < at", "to_date(at) = '2024-03-01'", "hour(at) = 23"),
    *("year(day) = 2024 and month(at) = 3 and day(at) = 1", "at + interval 1 hour > '2024-03-02'"),
    *("not isnan(x)", "code between 2 and '8'", "day + interval 1 day = '2024-03-02 12:00'", "name rlike '(?i)^a.*B$'"),
    *("at < to_timestamp('2024-03-01 19:00:00-0500')", "at < '2024-03-01 19:00:00 -0500'", "day in ('2024-03-01')"),
    *("written >= '2024-03-02'", "written >= timestamp '2024-03-02'", "to_date(written) = date '2024-03-02'"),
]


def chosen(table, condition):
    return table.where(condition).select({"id": "id"}).collect()["id"].to_pylist()


def test_each_condition_picks_the_rows_that_spark_picks(both, spark):
    ours, theirs = (table_of(backend, ROWS) for backend in both)
    verdicts = theirs.frame.selectExpr(*(f"({condition}) AS c{j}" for j, condition in enumerate(SAME))).collect()
    expected = {condition: [row for row in range(5) if verdicts[row][j]] for j, condition in enumerate(SAME)}
    assert {condition: chosen(ours, condition) for condition in SAME} == expected


@pytest.mark.parametrize(
    "condition",
    [
        *("hash(n) > 0", "rand() < 0.5", "cast(x as int) = 2", r"name like '%\\%'", "name rlike 'a(?=b)'"),
        *("at > '2024'", "n in (select 1)", "substring(name, 0, 1) = 'a'", "to_date(written, 'd/M/y') = day"),
        *("read_text('log.csv') is null", "dayofweek(day) = 1", "name in 'a b'", "n / 3.0 = 0.1", "f + f = 0.2"),
        *("at + interval (select 1) day > at", "name rlike '[[:alpha:]]'", r"name rlike '\d'", "code in (7)"),
        *("cast('2024-03-01T01:00:00+02:00' as timestamp_ntz) > at", "name rlike '(?i)É'", "upper(name || 'ß') = ''"),
    ],
)
def test_what_might_differ_is_left_to_spark(local, condition):
    with pytest.raises(NeedsSparkError, match="because --where"):
        chosen(local.table(ROWS), condition)


@pytest.mark.parametrize("condition", ["prize > 1", "n >", "n + 1", "true; drop table clicks"])
def test_a_wrong_condition_is_refused(backend, condition):
    with pytest.raises(InputError, match=r"--where .* cannot be used"):
        chosen(table_of(backend, ROWS), condition)


def test_a_division_by_zero_is_null(local):
    assert chosen(local.table(ROWS), "1 / n > 0.5 or 3 % n = 1") == [0]
    assert chosen(local.table(ROWS), "1 / x is null") == [2, 3]


def test_a_long_chain_of_alternatives_is_computed(local):
    assert chosen(local.table(ROWS), " or ".join(f"n = {value}" for value in range(400))) == [0, 2, 4]


@pytest.mark.parametrize("condition", ["upper(name) = 'STRASSE'", "lower(name) = 'i'", "name rlike 'a$'"])
def test_text_that_java_treats_in_its_own_way_is_left_to_spark(local, condition):
    with pytest.raises(NeedsSparkError, match="special letter"):
        chosen(local.table(pa.table({"id": [0, 1, 2], "name": ["straße", "İ", "a\n"]})), condition)


def test_text_that_is_no_number_is_not_compared_with_one(local):
    with pytest.raises(InputError, match=r"Could not read the data.*--where"):
        chosen(local.table(ROWS), "name = 7")
