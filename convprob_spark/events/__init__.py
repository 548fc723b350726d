"""From a user's raw columns to clicks and their conversions. Every engine shares these rules."""
