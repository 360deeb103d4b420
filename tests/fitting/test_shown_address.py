import fsspec
import numpy as np
import pandas as pd

import iggl_dask


def test_a_result_keeps_no_query_of_its_address_under_any_scheme():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 3)), columns=list("abc"))
    address = "memory://shown/rows.csv?token=hidden.csv"
    files = fsspec.filesystem("memory")
    files.pipe_file(address, table.to_csv(index=False).encode())
    try:
        settings = str(iggl_dask.fit(address, lam=0.1).settings)
    finally:
        files.rm_file(address)
    assert "memory://shown/rows.csv" in settings
    assert "hidden" not in settings
