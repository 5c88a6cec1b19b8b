import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from smgrid.writers.csv import write_csv_parts

ROW = st.tuples(
    st.none() | st.text(' a,"\r\né', max_size=4),
    st.floats(width=32),
    st.floats(),
    st.integers(-(2**63), 2**63 - 1),
)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(ROW, max_size=6))
def test_a_table_is_written_as_pandas_writes_it(tmp_path_factory, rows):
    rows = [*rows, ("a", 0.0, 0.0, 0), ("a", -0.0, np.nan, 0)]
    table = pd.DataFrame(rows, columns=["a,b", "single", "double", "n"]).astype({"single": "f4"})
    path = tmp_path_factory.mktemp("csv") / "table.csv"
    write_csv_parts([table[:1], table[1:1], table[1:]], path)
    assert path.read_bytes().decode() == table.to_csv(index=False, lineterminator="\r\n")
