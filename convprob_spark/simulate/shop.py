"""A simulated shop: ten weeks of clicks on named campaigns, with costs, orders and revenue."""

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
TARGET_ROAS = 3.0
SCHEMA = pa.schema(
    [
        ("clicked_at", WALL_CLOCK),
        ("campaign", pa.string()),
        ("cost", pa.float64()),
        ("ordered_at", WALL_CLOCK),
        ("revenue", pa.float64()),
    ]
)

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
    """The true return on ad spend, which sets the price of a click."""


CAMPAIGNS = (
    Campaign("Brand search", share=0.10, rate=0.10, delay_days=1.0, basket=70, roas=5.2),
    Campaign("Sofas", share=0.24, rate=0.06, delay_days=14.0, basket=320, roas=4.8),
    Campaign("Flash sale", share=0.24, rate=0.06, delay_days=1.0, basket=65, roas=2.1),
    Campaign("Garden", share=0.14, rate=0.04, delay_days=8.0, basket=90, roas=1.7),
    Campaign("Lighting", share=0.16, rate=0.05, delay_days=6.0, basket=110, roas=3.0),
    Campaign("Rugs", share=0.12, rate=0.05, delay_days=9.0, basket=140, roas=3.1),
)


def shop_log(backend: Backend, rows: int, seed: int, delays: str = "exponential", with_future: bool = False) -> Table:
    """Return the shop's log as of the end of its last week. ``with_future`` adds the orders that come later."""
    check_choice("--delays", delays, DELAYS)
    return backend.generate(count_chunks(rows, seed), partial(_chunk, rows, seed, delays, with_future), SCHEMA)


def _chunk(total: int, seed: int, delays: str, with_future: bool, index: int) -> pa.RecordBatch:
    """Each chunk has its own stretch of time, so that the log is in order."""
    random, first = np.random.default_rng([seed, index]), index * CHUNK
    rows = min(CHUNK, total - first)
    click = (np.sort(random.uniform(first, first + rows, rows)) / total * _SPAN).astype(np.int64)
    campaigns = random.choice(len(CAMPAIGNS), rows, p=[campaign.share for campaign in CAMPAIGNS])
    rate, delay_days, basket, price = np.array(
        [(each.rate, each.delay_days, each.basket, _click_price(each, delays)) for each in CAMPAIGNS]
    )[campaigns].T

    def noise(spread: float) -> np.ndarray:
        return random.lognormal(-(spread**2) / 2, spread, rows)

    delay = draw_delays(delays, DAY, WINDOW, -np.log(delay_days), random)
    order, revenue = click + np.ceil(delay).astype(np.int64), basket * _growth(delay) * noise(_BASKET_SPREAD)
    no_order = (random.random(rows) >= rate) | ((order >= _SPAN) & (not with_future))
    columns = [
        pa.array((_START + click) * MICROS, WALL_CLOCK),
        pa.array([campaign.name for campaign in CAMPAIGNS]).take(campaigns),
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
