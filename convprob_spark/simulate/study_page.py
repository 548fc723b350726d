"""The page of ``convprob study``."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from convprob_spark.backtest.trials import DEFAULT, NAIVE, PRINTED
from convprob_spark.report.figures import Chart
from convprob_spark.report.page import RESULTS_NOTE, Picture, Section, Table, failures_section, render
from convprob_spark.simulate.study import StudyResults

_COLUMNS = {
    "estimator": ("estimator", ""),
    "early_bias": ("early bias", "+.4f"),
    "bias": ("late bias", "+.4f"),
    "rmse": ("late RMSE", ".4f"),
    "early_coverage": ("early coverage", ".1%"),
    "coverage": ("late coverage", ".1%"),
    "failed_share": ("failed", ".1%"),
}
_METHOD = (
    "Each replicate has 8,500 clicks over 60 days, a window of 30 days, 4 integer covariates and 16 dummies. Every "
    "estimator is fitted at 17 moments, and its probabilities for the clicks made so far are compared with the true "
    "ones. Bias is the mean of the estimate less the truth. Coverage is that of 95% intervals for each click's "
    "probability. The oracle knows the final labels, and true-bias-adjusted knows the delay distribution."
)


def cells(results: StudyResults) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield the title and the rows of each simulated campaign."""
    for (delays, probability, days), rows in results.table.groupby(["delays", "probability", "mean_delay"]):
        title = f"{delays.capitalize()} delays of {days:g} days, probability {probability:g}"
        yield f"{title} (early: days 14-30, late: 31-60)", rows


def cell_table(rows: pd.DataFrame) -> Table:
    def mean(days: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
        return days.groupby("estimator", sort=False)[columns].mean()

    early = mean(rows[rows.day.between(14, 30)], ["bias", "coverage"]).add_prefix("early_")
    late = mean(rows[rows.day > 30], ["bias", "rmse", "coverage"])
    return Table.of(mean(rows, ["failed_share"]).join([early, late]).reset_index(), _COLUMNS)


def _pictures(rows: pd.DataFrame, replicates: int) -> Iterator[Picture]:
    close = rows[rows.estimator != PRINTED] if rows.estimator.nunique() > 1 else rows
    reach = float(np.nan_to_num(close[close.day > 7].bias.abs().max(), nan=1.0)) * 1.1
    if len(close) < len(rows):
        yield Picture(Chart("bias", "average bias", 0).draw(rows), "Bias of every estimator.")
    yield Picture(
        Chart("bias", "average bias", 0, limits=(-reach, reach)).draw(close),
        "A close-up of the bias. This and the next figures leave out the printed approximation.",
    )
    yield Picture(
        Chart("weighted_bias", "SD-weighted bias", 0, limits=(-reach, reach)).draw(close),
        "Bias, with each click weighted by one over its outcome's true standard deviation.",
    )
    yield Picture(
        Chart("rmse", "RMSE", limits=(0, 2 * reach)).draw(close), "Root mean square error of a click's probability."
    )
    margin = 2 * (0.95 * 0.05 / replicates) ** 0.5
    band = "The grey band is the paper's test of whether coverage differs from 95%."
    for column, source in (
        ("coverage", "the sandwich standard error"),
        ("coverage_paper", "the paper's standard error"),
    ):
        chart = Chart(column, "coverage", 0.95, margin, limits=(0.6, 1))
        yield Picture(chart.draw(close), f"Coverage with {source}. {band}")


def _timing(table: pd.DataFrame) -> Table:
    """Each estimator's time for a fit. The standard deviation is over all replicates and moments."""
    groups = table.assign(square=table.seconds**2 + table.seconds_sd.fillna(0) ** 2).groupby("estimator", sort=False)
    means = groups[["seconds", "square"]].mean()
    means["sd"] = np.sqrt((means.square - means.seconds**2).clip(lower=0))
    means["ratio"] = means.seconds / means.seconds.get(NAIVE, np.nan)
    columns = {"estimator": ("estimator", ""), "seconds": ("seconds a fit", ".4f"), "sd": ("SD", ".4f")}
    return Table.of(means.reset_index(), columns | {"ratio": ("over naive", ".1f")})


def _answer(results: StudyResults) -> str:
    late = results.table[results.table.day > 30]
    worst = late.bias.abs().groupby(late.estimator).max().dropna()
    opening = f"{results.study.replicates:,} replicates of each simulated campaign."
    biases = [f"{worst[name]:.4f} for the {name} fit" for name in (DEFAULT, NAIVE) if name in worst]
    return f"{opening} In the second month, the largest bias was {' and '.join(biases)}." if biases else opening


def study_page(results: StudyResults) -> bytes:
    replicates = results.study.replicates
    sections = [
        Section(title, (), cell_table(rows), list(_pictures(rows, replicates))) for title, rows in cells(results)
    ]
    sections += [
        Section("Computation time", ["On one core, once the log is encoded."], _timing(results.table)),
        failures_section(results.failures, "The figures above are of the fits that succeeded."),
        Section("Method", [_METHOD, f"The seed is {results.study.seed}."]),
    ]
    return render("Simulation study", _answer(results), sections, RESULTS_NOTE)
