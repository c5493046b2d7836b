"""`read_table` beside `pandas.read_csv` on the same file, each in a process of its own."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import mvjax as mv
from benchmarks.measuring import in_new_process, peak_bytes, race

TIMES = 100


def long_table(rows):
    rng, k = np.random.default_rng(0), np.arange(rows)
    x, y = rng.normal(size=(2, rows)).round(6)
    return pd.DataFrame({"time": k % TIMES / 10, "id": k // TIMES, "x": x, "y": y})


def stamps(seconds):
    return np.datetime_as_string(np.datetime64("2020-01-01") + seconds.astype("timedelta64[s]"))


def with_gaps(frame):
    return frame.assign(x=frame.x.mask(frame.index % 50 == 7))


# name: (the table from a long one, options of to_csv and read_csv, options of read_table)
CASES = {
    "tracks": (lambda f: f, {}, {}),
    "tracks, shuffled, with names and gaps": (
        lambda f: with_gaps(f).assign(id="cell" + f.id.astype(str)).sample(frac=1, random_state=0),
        {},
        {},
    ),
    "tracks with times of their own": (lambda f: f.assign(time=f.time + f.id / len(f)), {}, {}),
    "snapshots": (lambda f: f.drop(columns="id"), {}, {}),
    "a sample": (lambda f: f[["x"]], {}, {}),
    "semicolons and decimal commas": (lambda f: f, {"sep": ";", "decimal": ","}, {}),
    "gzip": (lambda f: f, {"compression": "gzip"}, {}),
    "one series with timestamps": (
        lambda f: pd.DataFrame({"date": stamps(f.index.to_numpy()), "price": f.x}),
        {},
        {"time_unit": "days"},
    ),
}
LARGE = ["tracks", "tracks, shuffled, with names and gaps"]


def measure(path, dialect, options):
    warnings.simplefilter("ignore")
    runs = {
        "mvjax": lambda: mv.read_table(path, **options),
        "pandas": lambda: pd.read_csv(path, **dialect),
    }
    mv.read_table(long_table(TIMES))  # Importing is no part of it.
    memory = peak_bytes(lambda: runs["mvjax"]() and None)[0]
    seconds, _ = race(
        {name: lambda f=f: f() is None for name, f in runs.items()},
        repeats=5 if path.stat().st_size < 10**8 else 3,
    )
    return seconds, memory


def row(folder, name, rows):
    shaped, dialect, options = CASES[name]
    shaped(long_table(rows)).to_csv(path := Path(folder) / "table.csv", index=False, **dialect)
    seconds, memory = in_new_process(measure, path, dialect, options)
    return {
        "table": name,
        "rows": rows,
        "read_table (s)": seconds["mvjax"],
        "read_csv (s)": seconds["pandas"],
        "ratio": seconds["mvjax"] / seconds["pandas"],
        "bytes a row": round(memory / rows),
    }


def run(out):
    sizes = [(name, 10**6) for name in CASES] + [(name, 10**7) for name in LARGE]
    with tempfile.TemporaryDirectory() as folder:
        yield "Reading a table", [row(folder, *size) for size in sizes]
