"""The conversions and revenue that are still to come. docs/nowcast.md gives the method."""
