"""The page of ``convprob report``."""

from collections.abc import Iterator

from matplotlib.figure import Figure

from convprob_spark.durations import DAY, describe_duration
from convprob_spark.errors import listing, printable
from convprob_spark.estimator.design.terms import Kind
from convprob_spark.model.effects import largest_effects
from convprob_spark.model.fitted import FittedModel
from convprob_spark.model.profile import Profile
from convprob_spark.model.summary import Summary, describe_moment
from convprob_spark.report.model.figures import MAX_CURVES, draw
from convprob_spark.report.page import Picture, Section, Table, render
from convprob_spark.settings import AUTO

TITLE = "Conversion model"
_PERIODS = {60: "minute", 3600: "hour", DAY: "day", 7 * DAY: "week"}
_FLAGS = ("delay_model", "delay_sample", "l2", "delay_l2", "min_count", "select", "max_bad_share")
_OLD_FORMAT = (
    "This model was fitted by a release that stored nothing for the rates by day, the delay curve or the "
    "calibration. Fit it again to see them."
)


def model_page(model: FittedModel, whole: bool = True) -> bytes:
    model.metadata.check_counts_clicks()
    figures, profile = draw(model), model.profile
    if profile is None:
        opening = [Section("The fit", [_OLD_FORMAT], _headline_table(model))]
    else:
        opening = [
            _rates(model, profile, figures["rates"]),
            _checks(model, profile, figures.get("delay"), figures.get("calibration")),
        ]
    settings = Section("Settings", table=Table([], list(_setting_rows(model)), prose=True))
    sections = [*opening, *_terms(model, figures), _warnings(model), _convergence(model), settings]
    return render(TITLE, _answer(model), sections, whole=whole)


def _rate(share: float) -> str:
    return f"{100 * share:#.3g}%"


def _answer(model: FittedModel) -> str:
    metadata = model.metadata
    seen, window = _rate(metadata.conversions / metadata.clicks), describe_duration(metadata.conversion_window)
    if model.delay is None:
        text = f"{seen} of {metadata.clicks:,.0f} clicks have converted so far, and this naive fit expects no more."
    else:
        expected = metadata.expected_conversions
        text = (
            f"{_rate(expected / metadata.clicks)} of {metadata.clicks:,.0f} clicks are expected to convert within "
            f"{window}: {seen} have so far, and about {expected - metadata.conversions:,.0f} conversions are still "
            "to come."
        )
    if metadata.half_life is not None:
        text += f" At recent rates, such clicks convert at {_rate(metadata.adjusted_rate)}."
    if count := len(metadata.warnings):
        text += " See the warning below." if count == 1 else f" See the {count} warnings below."
    return text


def _headline_table(model: FittedModel) -> Table:
    return Table([], list(Summary(model).headlines().items()), prose=True)


def _rates(model: FittedModel, profile: Profile, figure: Figure) -> Section:
    period = _PERIODS.get(int(profile.period), "period")
    caption = f"Each {period}'s conversions over its clicks."
    if model.delay is not None:
        causes = "chance alone" if model.delay_covariance is None else "chance and the uncertainty of both fits"
        caption += f" The adjusted rate adds those still to come, with a 95% band for {causes}."
        caption += f" The model's mean knows only the covariates, so a run of {period}s to one side of it is drift."
    else:
        caption += " A fall at the end is a sign of conversions that are still to come."
    if (earlier := model.metadata.clicks - profile.timeline.clicks.sum()) > max(1e-9 * model.metadata.clicks, 0.5):
        caption += f" Earlier clicks, {earlier:,.0f} in all, are not shown."
    return Section(f"The rate by click {period}", table=_headline_table(model), pictures=[Picture(figure, caption)])


def _checks(model: FittedModel, profile: Profile, delay: Figure | None, calibration: Figure | None) -> Section:
    notes, pictures = [], []
    if delay is not None:
        caption = (
            "The dashed line is Lynden-Bell's estimate, which assumes no shape, and allows for young clicks showing "
            "only short delays. "
        )
        caption += (
            "The naive fit ignores it." if model.delay is None else "A fit far from it needs another --delay-model."
        )
        pictures.append(Picture(delay, caption))
    if calibration is None:
        notes.append("No click's window has closed yet, so the probabilities cannot be checked against final labels.")
    else:
        bands = profile.calibration
        caption = (
            f"The {bands.clicks.sum():,.0f} clicks whose window has closed, in bands of probability, with 95% "
            f"intervals: {bands.predicted.sum():,.0f} conversions were predicted, and {bands.conversions.sum():,.0f} "
            "came. These clicks were fitted too; a backtest grades on others."
        )
        if model.metadata.half_life is not None:
            caption += " They are old and the probabilities are recent ones, so drift shows here as a gap."
        pictures.append(Picture(calibration, caption))
    return Section("Delay and calibration", notes, pictures=pictures)


def _terms(model: FittedModel, figures: dict[str, Figure]) -> Iterator[Section]:
    if "effects" in figures or "curves" not in figures:
        yield _effects(model, figures.get("effects"))
    if "curves" in figures:
        band = "" if model.variances is None else ", with a 95% band"
        caption = (
            f"Each number's effect against that of its middle value{band}, apart from any interaction. The points are "
            "quantiles, drawn evenly spaced. Beyond the first and the last, a curve is flat."
        )
        if (count := len(model.covariates.numeric_groups(Kind.CURVE))) > MAX_CURVES:
            caption += f" These are the first {MAX_CURVES} of {count:,} curves."
        yield Section("Curves", pictures=[Picture(figures["curves"], caption)])


def _effects(model: FittedModel, figure: Figure | None) -> Section:
    if figure is None:
        return Section("Effects", ["The model has no terms but its intercept."])
    effects, terms = largest_effects(model), len(model.coefficients) - 1
    caption = "Every term" if terms == len(effects) else f"The {len(effects)} largest of {terms:,} terms"
    if model.covariance is None:
        ranking = "" if model.profile is None else ", ranked by how far each moves the log's clicks"
        intervals = "no intervals" if model.variances is None else "only approximate intervals"
        caption += f"{ranking}. A model this wide has {intervals}, and some effects may be the noise of small levels."
    else:
        caption += ", with 95% intervals, ranked by the end of the interval that is nearest 1."
    caption += " A number's ratio is for one standard deviation, and a level's is against its column's commonest."
    if model.covariates.interactions:
        caption += " A pair's ratio comes on top of its two main effects."
    columns = 2 if model.variances is None else 3
    rows = [[effect.label(80), f"{effect.ratio:#.3g}", effect.interval][:columns] for effect in effects]
    table = Table(["term", "odds ratio", "95% interval"][:columns], rows)
    return Section("Effects", table=table, pictures=[Picture(figure, caption)])


def _warnings(model: FittedModel) -> Section:
    metadata, title = model.metadata, "Warnings and rows set aside"
    if metadata.set_aside:
        rows = [[reason, f"{count:,}"] for reason, count in metadata.set_aside.items()]
        return Section(title, table=Table(["set aside for", "rows"], rows), warnings=metadata.warnings)
    note = "No row was set aside." if metadata.warnings else "There was no warning, and no row was set aside."
    return Section(title, [note], warnings=metadata.warnings)


def _convergence(model: FittedModel) -> Section:
    text = (
        f"The fit of {len(model.coefficients):,} coefficients converged on all the data, in {model.metadata.passes} "
        "passes after one read of the log. A fit that does not converge leaves no model."
    )
    rows = [] if model.profile is None else [[stage, str(count)] for stage, count in model.profile.stages.items()]
    return Section("Convergence", [text], Table(["stage", "passes"], rows) if rows else None)


def _setting_rows(model: FittedModel) -> Iterator[tuple[str, str]]:
    metadata, columns = model.metadata, model.covariates.columns
    yield "--estimator", metadata.estimator
    yield "--as-of", describe_moment(metadata.as_of)
    yield "--window", describe_duration(metadata.conversion_window)
    yield "--half-life", "none" if metadata.half_life is None else describe_duration(metadata.half_life)
    if model.profile is not None:
        for name in _FLAGS:
            value = model.profile.settings.get(name)
            absent = "learnt" if name == "delay_l2" else "none"
            yield f"--{name.replace('_', '-')}", absent if value is None else printable(str(value))
    yield "--numeric", listing(columns.without_history().numbers, 40) or "none"
    if columns.has_history:
        yield "--user", "earlier clicks, the time since the last, and whether a sale was known"
    yield "--categorical", listing(columns.categorical, 40) or "none"
    if model.profile is not None and model.profile.settings.get("terms") == AUTO:
        yield "--terms", AUTO
    if references := [column.term(column.levels[0]) for column in model.covariates.categoricals if column.levels]:
        yield "reference levels", listing(references, 40)
