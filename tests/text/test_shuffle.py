from operator import itemgetter

import numpy as np
import pytest

from iggl_dask.data.corpus.parts import Folder, Slice
from iggl_dask.data.corpus.shuffle import Shuffle
from iggl_dask.data.files import Place

RECORD = np.dtype([("to", np.int32), ("number", np.int32)])


@pytest.mark.parametrize("n_tasks", [1, 2, 16, 17, 50, 300])
def test_records_arrive_in_order_after_few_reads(n_tasks, monkeypatch, tmp_path):
    records = np.empty(60 * n_tasks, RECORD)
    records["to"] = np.random.default_rng(n_tasks).integers(n_tasks, size=len(records))
    records["number"] = np.arange(len(records))
    reads, read = [], Slice.read
    monkeypatch.setattr(Slice, "read", lambda self: reads.append(None) or read(self))
    shuffle = Shuffle(Folder.new(Place.of(tmp_path)), n_tasks, itemgetter("to"))

    parcels = shuffle.delivered([shuffle.sent(own) for own in np.split(records, n_tasks)], map)
    assert len(parcels) == n_tasks
    for number, parcel in enumerate(parcels):
        np.testing.assert_array_equal(parcel.read(), records[records["to"] == number])
    assert len(reads) <= 25 * n_tasks
