"""Step 2: the delay model, which gives the share ``F`` of conversions that has arrived by each age."""
