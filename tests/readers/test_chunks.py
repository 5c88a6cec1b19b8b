from io import BytesIO

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from smgrid.readers.hdf5 import _inflate_into, window_of

SHAPE = (90, 130)
spans = [st.lists(st.integers(0, n), min_size=2, max_size=2, unique=True) for n in SHAPE]


@given(
    spans=st.tuples(*spans),
    dtype=st.sampled_from(["<f4", ">f4", "<f8", "<u2", "u1"]),
    compression=st.sampled_from(["gzip", "gzip", "lzf", None]),
    shuffle=st.booleans(),
    written=st.sampled_from([0, 30, 90, 90]),
)
def test_windows_equal_h5pys(spans, dtype, compression, shuffle, written):
    values = np.random.default_rng(0).uniform(0, 250, SHAPE).astype(dtype)
    where = tuple(slice(*sorted(span)) for span in spans)
    with h5py.File(BytesIO(), "w") as file:
        array = file.create_dataset(
            "a",
            SHAPE,
            dtype,
            chunks=(40, 50),
            compression=compression,
            shuffle=shuffle,
            fillvalue=7,
        )
        array[:written] = values[:written]
        file.flush()
        np.testing.assert_array_equal(window_of(array.id, *where), array[where])
        if compression == "gzip" and written == SHAPE[0]:
            assert _inflate_into(np.empty_like(array[where]), array.id, where)


def test_a_window_beyond_the_array_is_an_error():
    with h5py.File(BytesIO(), "w") as file:
        array = file.create_dataset("a", data=np.ones(SHAPE), chunks=(40, 50), compression="gzip")
        with pytest.raises(ValueError, match="smaller"):
            window_of(array.id, slice(0, 100), slice(0, 130))
