"""Rows that belong together by a key: the join, attribution, cohorts and earlier clicks of a user."""
