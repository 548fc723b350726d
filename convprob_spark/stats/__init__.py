"""The estimators, as sums over blocks and the solvers that use them. No Spark. See docs/method.md."""
