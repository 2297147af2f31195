"""The CPU time of `read` on a long CSV file, over that of `pandas.read_csv` told the layout.

Run: python benchmarks/reading.py [ROWS]
"""

import csv
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import quadkeras as qk


def seconds(work) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def main(rows: int) -> None:
    rng = np.random.default_rng(0)
    plain = pd.DataFrame(rng.normal(size=(rows, 3)).round(6), columns=list("xyz"))
    gappy = plain.mask(rng.random(plain.shape) < 0.05)
    commas, quotes = {"sep": ";", "decimal": ","}, {"quoting": csv.QUOTE_ALL}
    even, rounded = np.arange(rows) / 100, (np.arange(rows) / 30).round(4)
    cases = {
        "plain": (plain, even, {}),
        "decimal commas": (plain, even, commas),
        "quotes": (plain, even, quotes),
        "gaps": (gappy, even, {}),
        "all three, with CRLF": (gappy, even, commas | quotes | {"lineterminator": "\r\n"}),
        "spaces and NaN": (gappy, even, {"sep": " ", "na_rep": "NaN"}),
        "rounded times": (plain, rounded, {}),
        "a column of words": (plain.assign(site="north"), even, {}),
    }
    print(f"{rows:,} rows, pandas {pd.__version__}; the best of three")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "run.csv"
        for name, (frame, times, form) in cases.items():
            frame.set_axis(pd.Index(times, name="t")).to_csv(path, **form)
            told = {key: form[key] for key in commas if key in form}
            np.testing.assert_array_equal(qk.read(path).states[0], frame[list("xyz")])
            pairs = [
                (seconds(lambda: qk.read(path)), seconds(lambda: pd.read_csv(path, **told)))  # noqa: B023
                for _ in range(3)
            ]
            ours, theirs = np.min(pairs, axis=0)
            print(f"{name:22} {ours:5.2f} s over {theirs:5.2f} s = {ours / theirs:.1f}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1_000_000)
