"""The model of what follows a first order: repeat orders and refunds. docs/orders.md gives the method."""
