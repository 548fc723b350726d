"""From files and tables to events: each click's time, its delay and its raw covariates. Spark SQL."""
