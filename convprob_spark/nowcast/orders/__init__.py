"""Repeat orders, refunds, profit and payback in a nowcast. docs/orders.md gives the method."""
