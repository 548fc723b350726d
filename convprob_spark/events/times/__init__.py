"""Reading times and delays: units, patterns, dates and time zones."""
