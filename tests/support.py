"""Small logs, and fits of them in one thread."""

import json
import warnings
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from convprob_spark import Model
from convprob_spark.backends.blocks import SerialBlocks
from convprob_spark.backends.passes import PassTracker
from convprob_spark.backends.table import as_batch
from convprob_spark.durations import DAY, MICROS
from convprob_spark.estimator.steps.fit import fit
from convprob_spark.estimator.steps.snapshot import Log, take_snapshot
from convprob_spark.events.blocks.raw import read_blocks
from convprob_spark.events.columns.raw import HISTORY, Columns
from convprob_spark.model.predict import score_batch
from convprob_spark.model.saved.folder import load_model
from convprob_spark.model.saved.format import FORMAT_VERSION, encode
from convprob_spark.model.summary import Summary
from convprob_spark.settings import Settings
from convprob_spark.simulate.population import draw_delays
from convprob_spark.workflows.models import TrainedModel
from convprob_spark.workflows.options import FitOptions

START = 1_700_000_000
WINDOW = 30 * DAY
COLUMNS = Columns(("price", "visits"), ("campaign", "device"))
FLAGS = ("--click-time", "click", "--conversion-time", "sale", "--numeric", "price,visits")
FLAGS += ("--categorical", "campaign,device")
OPTIONS = FitOptions("click", "sale", numeric=COLUMNS.numeric, categorical=COLUMNS.categorical)
NOWCAST_COLUMNS = ("clicks", "conversions", "pending", "expected_conversions", "expected_lower", "expected_upper")
NOWCAST_COLUMNS += ("expected_rate", "rate_lower", "rate_upper", "maturity", "set_aside")
PROJECT = Path(__file__).resolve().parent.parent


def make_log(rows=3000, seed=0, delays="exponential", days=45, mean_delay=4):
    """Clicks in epoch seconds, with the true probability in ``p``."""
    random = np.random.default_rng(seed)
    log = pd.DataFrame(
        {
            "click": START + random.integers(0, days * DAY, rows),
            "price": np.round(random.normal(50, 12, rows), 2),
            "visits": random.poisson(3, rows),
            "campaign": random.choice(list("abcd"), rows, p=[0.4, 0.3, 0.2, 0.1]),
            "device": random.choice(["phone", "desk"], rows, p=[0.7, 0.3]),
        }
    )
    effect = log.campaign.map({"a": 0, "b": 0.5, "c": -0.5, "d": 0.8})
    eta = -1 - 0.03 * (log.price - 50) + 0.1 * (log.visits - 3) + effect + 0.3 * (log.device == "desk")
    log["p"] = 1 / (1 + np.exp(-eta))
    speed = (0.01 * (log.price - 50) + 0.3 * (log.device == "desk")).to_numpy()
    delay = np.rint(draw_delays(delays, mean_delay * DAY, WINDOW, speed, random))
    log["sale"] = np.where(random.random(rows) < log.p, log.click + delay, np.nan)
    return log


def history_by_loop(users, clicks, sales, weights=None):
    """What ``--user`` derives, by looking at every other row of each row's user. Times are seconds."""
    weights = np.ones(len(users)) if weights is None else weights
    rows, by_user, found = list(zip(users, clicks, sales, weights, strict=True)), {}, []
    for user, *row in rows:
        by_user.setdefault(user, []).append(row)
    for user, now, _, _ in rows:
        if pd.isna(user) or pd.isna(now):
            found.append((np.nan, np.nan, False))
            continue
        made = [(click, sale, weight) for click, sale, weight in by_user[user] if click <= now and weight > 0]
        earlier = [(click, weight) for click, _, weight in made if click < now]
        since = now - max(earlier)[0] if earlier else np.nan
        found.append((sum(weight for _, weight in earlier), since, any(sale < now for _, sale, _ in made)))
    return pd.DataFrame(found, columns=list(HISTORY)).astype(dict.fromkeys(HISTORY[:2], float))


def with_money(log, seed=0, spread=0.5):
    """A log of ``make_log``, with a cost, and a value that grows with the delay around the mean ``worth``."""
    random, delay = np.random.default_rng([seed, 1]), (log.sale - log.click) / DAY
    worth = 40 * log.campaign.map({"a": 1, "b": 2, "c": 0.5, "d": 1}) * (1 + delay / 10)
    noise = random.lognormal(-(spread**2) / 2, spread, len(log))
    return log.assign(worth=worth, value=(worth * noise).round(2), cost=random.gamma(4, 2, len(log)).round(2))


def events(log, columns=COLUMNS):
    """The event batch that an engine would make of the log."""
    arrays = {
        "click": pa.array((log.click * MICROS).round(), pa.int64()),
        "delay": pa.array(((log.sale - log.click) * MICROS).round(), pa.int64()),
        "fault": pa.nulls(len(log), pa.string()),
        **{alias: pa.array(log[name]) for alias, name in columns.aliases().items()},
    }
    arrays |= {name: pa.array(log[name]) for name in ("weight", "identity", "value") if name in log}
    return pa.Table.from_pydict(arrays).combine_chunks().to_batches()[0]


def local_log(log, columns=COLUMNS, as_of=None, parts=1):
    as_of = None if as_of is None else int(as_of * MICROS)
    batch, size = events(log, columns), -(-len(log) // parts)
    batches = [batch.slice(start, size) for start in range(0, len(log), size)]
    blocks = [block for part in batches for block in read_blocks([part], columns, as_of)]
    return Log(SerialBlocks(blocks), columns, as_of, value="value" if "value" in log else None)


def fit_local(log, columns=COLUMNS, as_of=None, parts=1, previous=None, prior=None, **settings):
    return fit(local_log(log, columns, as_of, parts), Settings(**settings), previous=previous, prior=prior)


def one_block(log, columns=COLUMNS):
    """The log as the estimators see it."""
    return take_snapshot(local_log(log, columns), Settings(), PassTracker(), ExitStack()).clicks.sum(
        lambda block: [block]
    )[0]


def scores(model, log, as_of=None):
    found = score_batch(model, events(log, model.covariates.columns), None if as_of is None else int(as_of * MICROS))
    return pa.RecordBatch.from_struct_array(found).to_pandas().set_index(log.index)


def nowcast_local(fitted, log, by, as_of=None, **options):
    """The nowcast of a log of ``make_log`` on the local engine, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = Model(TrainedModel(fitted, OPTIONS.updated(**options)))
        found = model.nowcast(log, by=by, as_of=None if as_of is None else int(as_of))
    return found, " ".join(str(each.message) for each in caught)


def table(summary):
    """A summary's coefficients by term. Takes a fitted model or a summary's dict."""
    summary = summary if isinstance(summary, dict) else Summary(summary).to_dict()
    return pd.DataFrame(summary["coefficients"]).set_index("term")


def holds(found, expected):
    """Later releases may add keys."""
    if isinstance(expected, dict):
        return all(holds(found[key], value) for key, value in expected.items())
    if isinstance(expected, list):
        return len(found) == len(expected) and all(map(holds, found, expected))
    return found == (pytest.approx(expected, rel=1e-9) if isinstance(expected, float) else expected)


def keeps_every_key(folder):
    """Whether a model of an earlier format is written back with all that it held."""
    stored = json.loads((folder / "fit/part-00000.json").read_text())
    return holds(json.loads(encode(load_model(folder).fitted)["fit"]), stored | {"format_version": FORMAT_VERSION})


def assert_same_fit(one, other, tolerance=1e-7):
    one, other = (fit if isinstance(fit, dict) else Summary(fit).to_dict() for fit in (one, other))
    pd.testing.assert_frame_equal(table(one), table(other), rtol=tolerance, atol=tolerance)
    assert one["delay"]["model"] == other["delay"]["model"]
    for key in ("clicks", "conversions", "expected_conversions", "adjusted_rate"):
        np.testing.assert_allclose(one[key], other[key], rtol=tolerance, err_msg=key)


def to_spark(spark, log):
    """Through Arrow where Spark can, which keeps nulls as nulls."""
    rows = pa.Table.from_pandas(log, preserve_index=False)
    if spark.version >= "4":
        return spark.createDataFrame(rows)
    return spark.createDataFrame([tuple(row.values()) for row in rows.to_pylist()], list(log.columns))


def table_of(backend, rows):
    """An Arrow table as a table of either engine."""
    return backend.generate(1, [as_batch(rows)].__getitem__, rows.schema)


def estimator(**params):
    """For the logs of ``make_log``."""
    from convprob_spark import ConversionEstimator

    columns = {"numericCols": COLUMNS.numeric, "categoricalCols": COLUMNS.categorical}
    return ConversionEstimator(**{"clickTimeCol": "click", "conversionTimeCol": "sale", **columns, **params})


def curved_log(rows=8000, seed=0, curve=1.0, interaction=1.0, days=45):
    """A log of ``make_log`` in which the price has a hump, and campaign b does better on a desk. 0 turns either off."""
    log, random = make_log(rows, seed, days=days), np.random.default_rng(seed + 1000)
    eta = np.log(log.p / (1 - log.p)) + curve * (1.5 * np.exp(-(((log.price - 50) / 8) ** 2)) - 0.6)
    log["p"] = 1 / (1 + np.exp(-eta - 1.5 * interaction * ((log.campaign == "b") & (log.device == "desk"))))
    delay = np.rint(draw_delays("exponential", 4 * DAY, WINDOW, np.zeros(rows), random))
    return log.assign(sale=np.where(random.random(rows) < log.p, log.click + delay, np.nan))


def write_readme_tables(folder):
    """The tables of a small shop that has no click log: ``orders.csv``, ``spend.csv`` and the folder ``downloads``."""
    random, start, days = np.random.default_rng(0), pd.Timestamp("2025-09-01"), 42
    click = np.sort(random.uniform(0, days, 12_000))
    sale = np.where(random.random(len(click)) < 0.08, click + random.exponential(2, len(click)), np.inf)
    log = pd.DataFrame({"campaign": random.choice(["Sofas", "Rugs"], len(click)), "clicks": 1, "cost": 1.5})
    log = log.assign(date=(start + pd.to_timedelta(click, "D")).date, revenue=random.gamma(4, 15, len(click)).round(2))
    log.groupby(["date", "campaign"]).cost.sum().to_csv(folder / "spend.csv")
    first = log.assign(customer=[f"c{j}" for j in log.index], day=sale)[sale < days]
    orders = pd.concat([first, first.assign(day=first.day + random.exponential(20, len(first)))[::2]]).query("day < 42")
    orders = orders.assign(ordered_at=(start + pd.to_timedelta(orders.day, "D")).dt.floor("s"))
    orders[["customer", "campaign", "ordered_at", "revenue"]].to_csv(folder / "orders.csv", index=False)
    (folder / "downloads").mkdir()
    for day in range(days - 9, days + 1, 3):
        known = log.assign(conversions=1 * (sale < day), revenue=log.revenue * (sale < day))[click < day]
        known.groupby(["date", "campaign"]).sum().to_csv(
            folder / f"downloads/report {(start + pd.Timedelta(days=day)).date()}.csv"
        )
