"""The columns of ``convprob simulate``. Named here so that a rival's process imports none of our numerics."""

NUMERIC = [f"int{j}" for j in range(1, 9)]
CATEGORICAL = [f"cat{j}" for j in range(1, 10)]
GAPPED = ["int2", "int6"]
MISSING = "(missing)"
