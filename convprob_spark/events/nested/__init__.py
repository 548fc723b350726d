"""Dotted names that reach into structs, maps and lists."""
