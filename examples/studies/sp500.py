"""The paper's S&P 500 study: Tukey's loss, PIC, and a bootstrap of the edge HIG–JPM.

    python examples/studies/sp500.py DATA [REPLICATES]

DATA/sp500 holds `stockdata` of the R package huge: prices.csv.gz, with a column for each
ticker, and info.csv, with the columns ticker and sector.
"""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import iggl_dask as ig

if len(sys.argv) < 2:
    sys.exit(__doc__)
started = time.perf_counter()
folder = Path(sys.argv[1]) / "sp500"
n_replicates = int(sys.argv[2]) if len(sys.argv) > 2 else 100
returns = np.log(pd.read_csv(folder / "prices.csv.gz")).diff().iloc[1:]
sector = pd.read_csv(folder / "info.csv", index_col="ticker")["sector"]

study = ig.bootstrap(returns, "tukey", select="pic", n_replicates=n_replicates, cutoff=0.6)

print(study.graph)
print(study.graph.edges.head(10).to_string(index=False))
for label, edges in [("all", study.graph.edges), ("stable", study.stable_edges())]:
    within = edges["source"].map(sector) == edges["target"].map(sector)
    print(f"{within.mean():.1%} of {label} {len(edges):,} edges lie within a sector")
frequency = study.frequency[study.names.index("HIG"), study.names.index("JPM")]
print(f"HIG–JPM is in {frequency:.0%} of {study.n_replicates} replicates (the paper: 96%)")
print(f"Wall time: {time.perf_counter() - started:.1f} s")
