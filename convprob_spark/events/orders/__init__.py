"""Orders and refunds: from the rows of a table to a ledger of what followed each click's first order."""
