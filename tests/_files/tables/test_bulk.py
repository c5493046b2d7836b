"""Packed files, and files that are parsed in several parts."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from mvjax._files.tables import parsing

TEXT = b"t,id,x\n0,a,1.5\n1,a,2.5\n"


def zipped(data=TEXT, **more):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in {"folder/a.csv": data, "__MACOSX/._a.csv": b"", **more}.items():
            archive.writestr(name, content)
    return packed.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_packing_is_known_by_its_content_and_has_a_limit(read, pack):
    assert_array_equal(read(pack(TEXT)).xs, [[1.5, 2.5]])
    with pytest.raises(ValueError, match=r"unpacks to 2 MB or more, above the limit of 1 MB"):
        read(pack(b"1\n" * 10**6), max_bytes=10**6)
    with pytest.raises(ValueError, match="cut short"):
        read(pack(TEXT)[:-12])


def test_a_zip_of_several_files(read):
    with pytest.raises(ValueError, match=r"'folder/a.csv', 'notes'.*sheet="):
        read(zipped(notes="Hello"), "a.zip")
    assert_array_equal(read(zipped(notes="Hello"), "a.zip", sheet="folder/a.csv").xs, [[1.5, 2.5]])


def test_a_packed_array(read):
    np.save(array := io.BytesIO(), [1.5, -2.5])
    assert_array_equal(read(gzip.compress(array.getvalue()), "a.npy.gz").sample, [1.5, -2.5])


@pytest.fixture(scope="module", autouse=True)
def small_parts():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(parsing, "_PART", 2000)
        yield


def rows_of(xs):
    return [f'{k % 30},"track\n{k // 30}",{x!r}' for k, x in enumerate(xs.ravel().tolist())]


@given(
    seed=st.integers(0, 99), blanks=st.lists(st.integers(0, 599), max_size=3), quoted=st.booleans()
)
def test_every_digit_survives_in_any_order_of_rows(read, seed, blanks, quoted):
    rng = np.random.default_rng(seed)
    xs = rng.normal(size=(20, 30)) * 10.0 ** rng.integers(-30, 30, (20, 30))
    rows = (
        rows_of(xs) if quoted else [row.replace('"', "").replace("\n", "") for row in rows_of(xs)]
    )
    rows = rows[::30] + [rows[k] for k in rng.permutation(600) if k % 30]
    for k in blanks:
        rows.insert(k, ",," * (k % 2))
    assert_array_equal(read("\n".join(["t,id,x", *rows])).xs, xs)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1,a,1o", "Row 504, column 'x': '1o' is not a number"),
        ("1,a,1,5", "Row 504 has 4 cells"),
        ("1,,1", "Row 504, column 'id': '' is no id"),
        (",a,1", "Row 504, column 't'"),
        ("1,a,1e999", "Row 504, column 'x'.*not finite"),
    ],
)
def test_an_error_far_down_names_its_row(read, row, message):
    rows = [f"{k % 30},p{k // 30},{k}.5" for k in range(600)]
    with pytest.raises(ValueError, match=message):
        read("\n".join(["Title", "t,id,x", "", *rows[:500], row, *rows[500:]]))


@pytest.mark.parametrize(("row", "commas"), [(3, 2), (3, 10**5), (450, 2), (450, 10**5)])
def test_empty_cells_at_the_end_of_a_row(read, row, commas):
    rows = [f"{k},{k}.5" + "," * commas * (k == row) for k in range(500)]
    assert_array_equal(read("\n".join(["t,x", *rows])).xs, [np.arange(500) + 0.5])


def test_a_decimal_comma_that_first_comes_far_down(read):
    rows = [f"{k}\t{k % 7}" for k in range(500)]
    assert read("\n".join(["t\tx", *rows, "500\t2,5"])).xs[0, -2:].tolist() == [2, 2.5]
