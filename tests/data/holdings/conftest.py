import warnings

import pandas as pd
import pytest

from jaxvol.data import read_positions

LAST = {"AAA": 100.0, "BBB": 50.0, "CCC": 20.0, "FUT": 5000.0, "CASH": 70.0, "NET": 90.0}
LAST |= {"ABC-B": 400.0, "LLL.L": 300.0, "1111.T": 2500.0, "EEE.DE": 40.0}
PRICES = pd.DataFrame(
    {asset: [0.9 * last, last] for asset, last in LAST.items()},
    pd.to_datetime(["2024-03-14", "2024-03-15"]),
).assign(PAR=1.0)


@pytest.fixture
def read(tmp_path):
    """Gives the book that one or more texts hold, and the warnings."""

    def read(*texts, prices=PRICES, **options):
        paths = [tmp_path / f"book{i or ''}.csv" for i in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_bytes(text if isinstance(text, bytes) else text.encode())
        with warnings.catch_warnings(record=True, action="always") as caught:
            book = read_positions(paths, prices, **options)
        return book, " ".join(str(x.message) for x in caught).replace(str(tmp_path), "")

    return read


@pytest.fixture
def expect(read):
    """Checks the book, and that the warnings have these words, or that there is none."""

    def expect(text, values, warning="", **options):
        book, said = read(*([text] if isinstance(text, str) else text), **options)
        assert book.to_dict() == pytest.approx(values)
        assert warning in said and bool(said) == bool(warning)
        return book

    return expect
