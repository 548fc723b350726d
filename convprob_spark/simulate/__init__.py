"""Simulated logs whose truth is known, the demo, and the simulation study."""
