"""A simulated shop: ten weeks of clicks on named campaigns, with costs, orders and revenue."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from functools import partial

import numpy as np
import pyarrow as pa

from convprob_spark.backends.interface import Backend
from convprob_spark.backends.table import Table
from convprob_spark.durations import DAY, EPOCH, MICROS
from convprob_spark.errors import check_choice
from convprob_spark.events.columns.types import WALL_CLOCK
from convprob_spark.simulate.population import CHUNK, DELAYS, count_chunks, draw_delays

FIRST_DAY = date(2025, 9, 1)
"""A Monday, so that the log ends with a whole week."""
WEEKS = 10
WINDOW = 30 * DAY
TARGET_ROAS, MARGIN = 3.0, 0.4
SCHEMA = pa.schema(
    [
        ("clicked_at", WALL_CLOCK),
        ("campaign", pa.string()),
        ("cost", pa.float64()),
        ("ordered_at", WALL_CLOCK),
        ("revenue", pa.float64()),
    ]
)
_CLICKS = pa.schema([("click_id", pa.int64()), *list(SCHEMA)[:3]])
_ORDERS = pa.schema([("click_id", pa.int64()), *list(SCHEMA)[3:]])

_START = (FIRST_DAY - EPOCH.date()).days * DAY
_SPAN = WEEKS * 7 * DAY
_GROWTH = 0.02
"""An order is larger by this share of its basket for each day that it took."""
_BASKET_SPREAD, _COST_SPREAD = 0.45, 0.3


@dataclass(frozen=True)
class Campaign:
    name: str
    share: float
    """The campaign's share of the shop's clicks."""
    rate: float
    """The chance that a click leads to an order."""
    delay_days: float
    """The mean delay, before truncation at the window."""
    basket: float
    """The mean revenue of an order that is placed at once."""
    roas: float
    """The true return on ad spend, which sets the price of a click. It is that of the first orders, before refunds."""
    returns: float = 0.0
    """The share of the orders that are sent back."""
    repeats: float = 0.0
    """A buyer's mean number of repeat orders a day."""


CAMPAIGNS = (
    Campaign("Brand search", share=0.10, rate=0.10, delay_days=1.0, basket=70, roas=5.2),
    Campaign("Sofas", share=0.24, rate=0.06, delay_days=14.0, basket=320, roas=4.8),
    Campaign("Flash sale", share=0.24, rate=0.06, delay_days=1.0, basket=65, roas=2.1),
    Campaign("Garden", share=0.14, rate=0.04, delay_days=8.0, basket=90, roas=1.7),
    Campaign("Lighting", share=0.16, rate=0.05, delay_days=6.0, basket=110, roas=3.0),
    Campaign("Rugs", share=0.12, rate=0.05, delay_days=9.0, basket=140, roas=3.1),
)
DEMO_CAMPAIGNS = (
    *CAMPAIGNS,
    Campaign("Curtains", share=0.18, rate=0.06, delay_days=1.0, basket=120, roas=4.0, returns=0.5),
    Campaign("Coffee pods", share=0.16, rate=0.08, delay_days=1.0, basket=30, roas=1.5, repeats=0.06),
)
"""The demo's shop has two more, whose later orders and refunds need a table of their own."""
_RETURN_DAYS = 5, 18


def demo_tables(backend: Backend, rows: int, seed: int, delays: str, with_future: bool = False) -> tuple[Table, Table]:
    """Return the clicks and the orders of the demo's shop. A refund is an order's row with a negative revenue."""
    check_choice("--delays", delays, DELAYS)
    chunks = count_chunks(rows, seed)
    clicks, orders = (partial(_demo_chunk, rows, seed, delays, with_future, part) for part in (0, 1))
    return backend.generate(chunks, clicks, _CLICKS), backend.generate(chunks, orders, _ORDERS)


def _demo_chunk(total: int, seed: int, delays: str, with_future: bool, part: int, index: int) -> pa.RecordBatch:
    """``part`` is 0 for the chunk's clicks, and 1 for their orders."""
    log = _chunk(total, seed, delays, True, index, DEMO_CAMPAIGNS)
    ids = index * CHUNK + np.arange(log.num_rows)
    if part == 0:
        return pa.RecordBatch.from_arrays([pa.array(ids), *log.columns[:3]], schema=_CLICKS)
    random, buyers = np.random.default_rng([seed, index, 1]), np.flatnonzero(log["ordered_at"].is_valid())
    click, first = (np.asarray(log[name].take(buyers).cast(pa.int64())) for name in ("clicked_at", "ordered_at"))
    by_name = {each.name: (each.returns, each.repeats, each.basket) for each in DEMO_CAMPAIGNS}
    returns, repeats, basket = (
        np.array([by_name[name] for name in log["campaign"].take(buyers).to_pylist()]).reshape(-1, 3).T
    )

    end = click + WINDOW * MICROS
    habit = random.gamma(2, 0.5, len(buyers))
    again = np.repeat(
        np.arange(len(buyers)), random.poisson(repeats * habit * np.maximum(end - first, 0) / (DAY * MICROS))
    )
    buyer, time = np.append(np.arange(len(buyers)), again), np.append(first, random.integers(first[again], end[again]))
    later = np.round(basket[again] * random.lognormal(-(_BASKET_SPREAD**2) / 2, _BASKET_SPREAD, len(again)), 2)
    revenue = np.append(np.asarray(log["revenue"].take(buyers)), later)
    back = np.flatnonzero(random.random(len(buyer)) < returns[buyer])
    returned = time[back] + (random.uniform(*_RETURN_DAYS, len(back)) * DAY * MICROS).astype(np.int64)

    buyer, time, revenue = np.append(buyer, buyer[back]), np.append(time, returned), np.append(revenue, -revenue[back])
    columns = [pa.array(ids[buyers[buyer]]), pa.array(time, WALL_CLOCK), pa.array(revenue)]
    is_shown = (time <= end[buyer]) & (with_future | (time < (_START + _SPAN) * MICROS))
    return pa.RecordBatch.from_arrays(columns, schema=_ORDERS).filter(pa.array(is_shown))


def shop_log(backend: Backend, rows: int, seed: int, delays: str = "exponential", with_future: bool = False) -> Table:
    """Return the shop's log as of the end of its last week. ``with_future`` adds the orders that come later."""
    check_choice("--delays", delays, DELAYS)
    return backend.generate(count_chunks(rows, seed), partial(_chunk, rows, seed, delays, with_future), SCHEMA)


def _chunk(
    total: int, seed: int, delays: str, with_future: bool, index: int, shop: Sequence[Campaign] = CAMPAIGNS
) -> pa.RecordBatch:
    """Each chunk has its own stretch of time, so that the log is in order."""
    random, first = np.random.default_rng([seed, index]), index * CHUNK
    rows = min(CHUNK, total - first)
    click = (np.sort(random.uniform(first, first + rows, rows)) / total * _SPAN).astype(np.int64)
    shares = np.array([campaign.share for campaign in shop])
    campaigns = random.choice(len(shop), rows, p=shares / shares.sum())
    rate, delay_days, basket, price = np.array(
        [(each.rate, each.delay_days, each.basket, _click_price(each, delays)) for each in shop]
    )[campaigns].T

    def noise(spread: float) -> np.ndarray:
        return random.lognormal(-(spread**2) / 2, spread, rows)

    delay = draw_delays(delays, DAY, WINDOW, -np.log(delay_days), random)
    order, revenue = click + np.ceil(delay).astype(np.int64), basket * _growth(delay) * noise(_BASKET_SPREAD)
    no_order = (random.random(rows) >= rate) | ((order >= _SPAN) & (not with_future))
    columns = [
        pa.array((_START + click) * MICROS, WALL_CLOCK),
        pa.array([campaign.name for campaign in shop]).take(campaigns),
        pa.array(np.round(price * noise(_COST_SPREAD), 2)),
        pa.array((_START + order) * MICROS, WALL_CLOCK, mask=no_order),
        pa.array(np.round(revenue, 2), mask=no_order),
    ]
    return pa.RecordBatch.from_arrays(columns, schema=SCHEMA)


def _growth(delay: np.ndarray) -> np.ndarray:
    return 1 + _GROWTH * delay / DAY


def _click_price(campaign: Campaign, delays: str) -> float:
    speed = np.full(20_000, -np.log(campaign.delay_days))
    growth = _growth(draw_delays(delays, DAY, WINDOW, speed, np.random.default_rng(0))).mean()
    return float(campaign.rate * campaign.basket * growth / campaign.roas)
