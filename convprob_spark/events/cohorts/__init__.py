"""Tables that count conversions by cohort: those with a row or a column for each lag, and restated reports."""
