"""Simulated multicentre trials of any size, in which case mix differs by site and modifies the effect."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import tomli_w

_ROWS_AT_ONCE = 250_000


@dataclass(frozen=True)
class Trial:
    """Normal covariates whose means differ by site, a randomised treatment `A`, and an outcome `Y`."""

    rows: int
    sites: int
    covariates: int
    outcome: str = "binary"

    @property
    def names(self) -> list[str]:
        return [f"X{number}" for number in range(1, self.covariates + 1)]

    @property
    def numeric_bytes(self) -> int:
        """The covariates, treatment and outcome, at eight bytes a value."""
        return self.rows * (self.covariates + 2) * 8

    def plan(self, **analysis: Any) -> dict[str, Any]:
        """A study with one analysis, by default `center` with its default methods."""
        return {
            "name": "A simulated trial",
            "treatment": {"column": "A", "levels": ["0", "1"]},
            "outcome": {"column": "Y", "type": self.outcome},
            "covariates": dict.fromkeys(self.names, "continuous"),
            "sites": {str(site): {} for site in range(self.sites)},
            "analyses": {"main": {"kind": "center", **analysis}},
        }

    def pieces(self) -> Iterator[pd.DataFrame]:
        random = np.random.default_rng(0)
        means = random.normal(0, 0.2, (self.sites, self.covariates))
        slopes = random.normal(0, 1 / np.sqrt(self.covariates), self.covariates)
        for start in range(0, self.rows, _ROWS_AT_ONCE):
            site = np.arange(start, min(start + _ROWS_AT_ONCE, self.rows)) % self.sites
            x = means[site] + random.normal(size=(len(site), self.covariates))
            arm = random.integers(2, size=len(site))
            signal = x @ slopes - arm * (0.4 + 0.3 * x[:, 0])
            if self.outcome == "binary":
                outcome = (signal + random.logistic(size=len(site)) > 0).astype(int)
            else:
                outcome = signal + random.normal(size=len(site))
            yield pd.DataFrame(x, columns=self.names).assign(site=site, A=arm, Y=outcome)

    def frame(self) -> pd.DataFrame:
        return pd.concat(self.pieces(), ignore_index=True)

    def save(self, folder: Path) -> list[str]:
        """Write the plan, and the rows as Parquet. Returns the arguments of the command that runs them."""
        study, data = folder / "study.toml", folder / "rows.parquet"
        study.write_text(tomli_w.dumps(self.plan()), encoding="utf-8")
        tables = (pa.Table.from_pandas(piece, preserve_index=False) for piece in self.pieces())
        first = next(tables)
        with pq.ParquetWriter(data, first.schema) as writer:
            writer.write_table(first)
            for table in tables:
                writer.write_table(table)
        return ["run", str(study), "--data", str(data), "--site-column", "site", "--out", str(folder / "results"), "-q"]
