"""The rules that turn raw columns into events: times, numbers, row faults, the join and the as-of.

Each rule is a function on Arrow data, and serves every backend.
"""
