"""Step 2: how long conversions take, and so what share ``F`` of them has arrived by each age."""
