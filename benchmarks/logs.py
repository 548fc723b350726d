"""The simulated logs of a run, and our own commands on them."""

import json
import re
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.layout import CATEGORICAL, NUMERIC
from benchmarks.measure import Run, run_module

DAY = 86_400
AS_OF = 60 * DAY
FLAGS = (
    *("--click-time", "click_time", "--conversion-time", "conversion_time"),
    *("--numeric", ",".join(NUMERIC), "--categorical", ",".join(CATEGORICAL)),
)


@dataclass(frozen=True)
class Fit(Run):
    model: Path

    @property
    def summary(self) -> dict[str, Any]:
        return dict(json.loads(self.stdout))

    @property
    def passes(self) -> int:
        return int(self.summary["passes"])

    def phases(self) -> dict[str, float]:
        """Seconds. "start" is all that is not the fit: imports, the JVM, the schema, saving and stopping."""

        def logged(label: str) -> float:
            return sum(map(float, re.findall(rf"^{label} ([\d.]+) s", self.stderr, re.MULTILINE)))

        read, passes, whole = logged("Read the log in"), logged(r"Pass \d+ took"), logged("Fitted in")
        return {"start": self.seconds - whole, "read": read, "passes": passes, "solve": whole - read - passes}


@dataclass(frozen=True)
class Bench:
    folder: Path
    scale: float
    """Multiplies every log's rows."""
    repeats: int
    seed: int

    def rows(self, millions: float) -> int:
        return round(millions * 1e6 * self.scale)

    def log(self, millions: float, levels: int = 22, ending: str = "") -> Path:
        rows = self.rows(millions)
        path = self.folder / f"log-{rows}-{levels}-{self.seed}{ending}"
        if not path.exists():
            flags = "--rows", rows, "--levels", levels, "--seed", self.seed, "--output", path
            run_module("convprob_spark", "simulate", *flags)
        return path

    def log_with_revenue(self, millions: float) -> Path:
        """The same files, in which a sale has a heavy-tailed value that grows with its delay."""
        source, random = self.log(millions), np.random.default_rng(self.seed)
        path = source.with_name(f"{source.name}-revenue")
        path.mkdir(exist_ok=True)
        for file in sorted(source.glob("*.parquet")):
            rows = pq.read_table(file)
            days = (rows["conversion_time"].to_numpy() - rows["click_time"].to_numpy()) / DAY
            revenue = np.round((1 + days / 10) * random.lognormal(3.5, 1, len(days)), 2)
            pq.write_table(rows.append_column("revenue", pa.array(revenue, mask=~(days >= 0))), path / file.name)
        return path

    def log_with_users(self, millions: float) -> Path:
        """The files of ``log_with_revenue``, with a cost, and a column ``user`` in which each value has two clicks."""
        source, start = self.log_with_revenue(millions), 0
        path = source.with_name(f"{source.name}-users")
        path.mkdir(exist_ok=True)
        for file in sorted(source.glob("*.parquet")):
            rows = pq.read_table(file)
            users, start = (start + np.arange(len(rows))) % (self.rows(millions) // 2), start + len(rows)
            rows = rows.append_column("user", pa.array(users)).append_column("cost", pa.array(np.ones(len(rows))))
            pq.write_table(rows, path / file.name)
        return path

    def fit(
        self, log: Path, name: str, *flags: object, engine: str = "spark", env: dict[str, str] | None = None
    ) -> Fit:
        model = self.folder / f"model-{name}"
        arguments = (
            "--input",
            log,
            *FLAGS,
            "--as-of",
            AS_OF,
            *flags,
            "--engine",
            engine,
            "--output",
            model,
            "--overwrite",
        )
        run = run_module("convprob_spark", "fit", *arguments, "--json", "--verbose", env=env)
        return Fit(**vars(run), model=model)

    def apply(self, command: str, model: Path, log: Path, engine: str, *more: object) -> Run:
        """Score or nowcast, into the folder ``COMMAND-ENGINE``."""
        output = self.folder / f"{command}-{engine}"
        shutil.rmtree(output, ignore_errors=True)
        flags = "--model", model, "--input", log, "--output", output, "--engine", engine
        return run_module("convprob_spark", command, *flags, *more)
