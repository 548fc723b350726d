"""Each group against the baseline, in sentences."""

from collections.abc import Iterator, Sequence

from convprob_spark.report.budget import words
from convprob_spark.report.budget.sums import MAX_CARDS, Largest, Row, key_aliases
from convprob_spark.report.budget.words import figure

_SURE = 0.975
"""A group is called better or worse when its 95% range leaves out 0."""
_OTHER_SPEED = 0.03
"""Two groups are said to differ in speed if the shares of their conversions that have arrived are this far apart."""


def comparisons(groups: Largest | None, keys: Sequence[str]) -> list[str]:
    """Return a paragraph for each of the largest groups. Their rows are of all clicks so far."""
    rows = [] if groups is None else groups.rows.to_pylist()

    def stratum(row: Row) -> str:
        return repr([row[alias] for alias in key_aliases(keys)[1:]])

    baselines = {stratum(row): row for row in rows if row["lift"] == 0 and row["p_better"] is None}
    compared = [row for row in rows if row["p_better"] is not None and stratum(row) in baselines]
    paragraphs = [" ".join(_sentences(row, baselines[stratum(row)], keys)) for row in compared[:MAX_CARDS]]
    if groups is not None and (len(compared) > MAX_CARDS or groups.count > len(rows)):
        paragraphs.append("These are the largest groups. Whoever makes this report can export them all.")
    return paragraphs


def _sentences(row: Row, baseline: Row, keys: Sequence[str]) -> Iterator[str]:
    name, other = (", ".join(label.text for label in words.group_name(keys, each)) for each in (row, baseline))
    chance = row["p_better"]
    if max(chance, 1 - chance) >= _SURE:
        yield f"{name} converts {'better' if chance > 0.5 else 'worse'} than {other}."
    else:
        yield f"It is not clear whether {name} converts better or worse than {other}."
    for noun, lift, column in (
        ("conversion rate", "lift", "p_better"),
        ("revenue a click", "value_lift", "p_better_value"),
    ):
        if figure(row, lift) is not None and figure(row, column) is not None:
            bounds = " to ".join(words.signed(row[f"{lift}_{end}"]) for end in ("lower", "upper"))
            yield (
                f"Its {noun} differs by {words.signed(row[lift])} ({bounds}), and the chance that it is higher is "
                f"{words.percent(row[column])}."
            )
    if abs(gap := row["maturity"] - baseline["maturity"]) >= _OTHER_SPEED:
        yield (
            f"It is {'faster or older' if gap > 0 else 'slower or newer'}: {row['maturity']:.0%} of its conversions "
            f"have arrived, against {baseline['maturity']:.0%}. The comparison allows for that."
        )
        size = "clicks" if row["clicks"] is not None else "cost"
        is_behind = row["conversions"] * baseline[size] < baseline["conversions"] * row[size]
        if gap < 0 and is_behind and chance > 1 - _SURE:
            yield f"So it {'looks' if chance >= _SURE else 'may look'} worse so far only because it is slower."
