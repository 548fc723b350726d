"""Random conditions pick the same rows on both engines, unless the local one declines them."""

import random
from datetime import date, datetime, timedelta
from decimal import Decimal

import pyarrow as pa
import pytest
from support import table_of

from convprob_spark import InputError

MOMENTS = [datetime(2024, 1, 31) + timedelta(hours=hours) for hours in (0, 1, 12, 24, 47, 24 * 29, 24 * 30)]
COLUMNS = {
    "i": (pa.int32(), [0, 1, -7, 3, 12, 2**24 + 1]),
    "big": (pa.int64(), [0, 1, 2, -3, 2**40 + 1]),
    "x": (pa.float64(), [0.0, -0.0, 0.1, 0.3, 1.0, -2.5, float("nan"), float("inf")]),
    "f": (pa.float32(), [0.0, 0.1, 0.5, 1.0, 2.0**24]),
    "m": (pa.decimal128(12, 2), list(map(Decimal, ["0", "0.10", "0.30", "1", "-2.50", "7"]))),
    "s": (pa.string(), ["", "a", "A b", " a ", "é", "É_", "ab%", "10", "😀b"]),
    "code": (pa.string(), ["007", "7", "10", "-3", "0", " 1"]),
    "written": (
        pa.string(),
        ["2024-01-31", "2024-02-01 01:00:00", "2024-02-01T01:00:00+02:00", "2024-01-31 23:00:00-0500"],
    ),
    "b": (pa.bool_(), [True, False]),
    "d": (pa.date32(), [date(2024, 1, 31), date(2024, 2, 1), date(2024, 2, 29), date(2024, 3, 1)]),
    "t": (pa.timestamp("us", "UTC"), MOMENTS),
    "wall": (pa.timestamp("us"), MOMENTS),
}
GRAMMAR = {
    "number": (
        "i; big; x; f; m; 0; 1; 3; -7; 0.1; 0.3; 2.50; 1e-1; null",
        "(N + N); (N - N); (N * N); (N / N); (N % N); abs(N); -(N); coalesce(N, N); length(S); cast(N as double); "
        "cast(code as int); hour(T); day(T)",
    ),
    "text": (
        "s; s; code; 'a'; 'A B'; 'é'; '7'; ''; null",
        "lower(S); upper(S); trim(S); substring(S, 2, 1); coalesce(S, S); cast(i as string)",
    ),
    "time": (
        "d; t; wall; written; '2024-02-01'; '2024-02-01 12:00:00'; '2024-02-01T01:00:00+01:00'; date '2024-02-29'; "
        "timestamp '2024-02-01 00:00:00'",
        "(d + interval 1 day); (d + interval 1 month); (d - interval 1 week); (d + interval 12 hours); "
        "(t - interval 1 hour); (wall + interval 1 month); to_date(T); cast(T as timestamp); cast(T as timestamp_ntz)",
    ),
    "condition": (
        "b; s like 'a%'; s not like '_b'; s not ilike '%B'; s ilike 'é_'; s rlike '^.b$'; s rlike '(?i)a [a-c]'",
        "N ? N; N ? N; N ? N; S ? S; T ? T; T ? T; code ? N; N ? '1'; N in (N, N); N not in (0, 1, N); S in (S, S); "
        "T in (T, T); N between N and N; code between 2 and '8'; T not between T and T; isnan(N); N is null; "
        "not (C); (C and C); (C or C); (C) is not true; (C) <=> (C); contains(S, S); startswith(S, S)",
    ),
}
SYMBOLS = {"N": "number", "S": "text", "T": "time", "C": "condition"}


def draw(chance, kind, depth):
    is_leaf = depth == 0 or chance.random() < (0.1 if kind == "condition" else 0.55)
    form = chance.choice(GRAMMAR[kind][not is_leaf].split("; "))
    if is_leaf:
        return form
    parts = (draw(chance, SYMBOLS[part], depth - 1) if part in SYMBOLS else part for part in form.replace("?", "\0"))
    return "".join(parts).replace("\0", chance.choice(["=", "=", "!=", "<", ">=", "<=>"]))


def picked_locally(table, condition):
    try:
        return table.where(condition).select({"id": "id"}).collect()["id"].to_pylist()
    except InputError:
        return None


@pytest.mark.parametrize(("seed", "is_ansi"), [(0, False), (1, True)])
def test_random_conditions_pick_the_rows_that_spark_picks(both, spark, seed, is_ansi):
    chance = random.Random(seed)
    columns = {name: pa.array(chance.choices([*values, None], k=60), kind) for name, (kind, values) in COLUMNS.items()}
    ours, theirs = (table_of(backend, pa.table({"id": range(60), **columns})) for backend in both)
    conditions = [draw(chance, "condition", 3) for _ in range(250)]
    # In ANSI mode a division by zero stops the query.
    conditions = [text for text in conditions if not (is_ansi and (" / " in text or " % " in text))]
    found = {text: rows for text in conditions if (rows := picked_locally(ours, text)) is not None}
    assert len(found) > 0.5 * len(set(conditions))

    before = spark.conf.get("spark.sql.ansi.enabled")
    spark.conf.set("spark.sql.ansi.enabled", is_ansi)
    try:
        verdicts = theirs.frame.selectExpr("id", *(f"({text}) AS c{j}" for j, text in enumerate(found))).collect()
    finally:
        spark.conf.set("spark.sql.ansi.enabled", before)
    expected = {text: sorted(row[0] for row in verdicts if row[j + 1]) for j, text in enumerate(found)}
    assert {text: (rows, expected[text]) for text, rows in found.items() if rows != expected[text]} == {}
