"""Tables of numbers are written as pandas writes them."""

import numpy as np
import pandas as pd
import pytest

from oscr_torch._support.files import csv_text


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("last", [1e-300, -np.inf, np.nan])
def test_numbers_are_written_as_pandas_writes_them(header, last):
    table = pd.DataFrame({".draw": [1, -2, 2**62 + 1], "N[2019,F]": [25.0, -0.0, 1 / 3], 'a "b"': [1e10, 1e-5, last]})
    expected = table.to_csv(index=False, header=header, lineterminator="\n", float_format="%.10g")
    assert csv_text(table, header=header, digits=10) == expected
