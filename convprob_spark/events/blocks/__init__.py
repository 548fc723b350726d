"""Events held in memory as blocks, before they are encoded."""
