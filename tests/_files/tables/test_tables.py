"""Files as people save them give what a clean file gives."""

import datetime

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import mvjax as mv

LONG = "time,id,x\n0,a,1.5\n0,b,-2.25\n0.5,a,3.0\n0.5,b,0.125\n"
WIDE = "id,0,0.5\na,1.5,3.0\nb,-2.25,0.125\n"
TS, XS = [0, 0.5], [[1.5, 3.0], [-2.25, 0.125]]


def assert_clean(data):
    assert_array_equal(data.ts, TS)
    assert_array_equal(data.xs, XS)


@given(
    text=st.sampled_from([LONG, WIDE]),
    marks=st.sampled_from([",.", "\t.", ";,", ";.", "\t,", "|."]),
    title=st.sampled_from(["", "Messung für März\n", "Run 3, second try\n\n", "# a note\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    shout=st.booleans(),
)
def test_the_way_of_saving_changes_nothing(read, text, marks, title, encoding, ending, shout):
    text = text.replace("id", " ID ").replace("time", "Time ") if shout else text
    text = text.translate(str.maketrans(",.", marks))
    assert_clean(read((title + text).replace("\n", ending).encode(encoding)))


@pytest.mark.parametrize(
    "text",
    [
        ",time,id,x\n0,0,a,1.5\n1,0,b,-2.25\n2,0.5,a,3.0\n3,0.5,b,0.125\n",
        "t=0,t=0.5\n1.5,3\n-2.25,0.125\n",
        ",0.5,0\n0,3,1.5\n1,0.125,-2.25\n",
        "sep=;\nid;0;0,5;\na;1,5;3;\n;;;\nb;−2,25;0,125;\n",
        "# t id x\n0 1 1.5\n0 2 -2.25\n0.5 1 3\n0.5 2 0.125\n".replace("# ", "#"),
    ],
)
def test_other_habits(read, text):
    assert_clean(read(text, layout="wide" if text.startswith(",0.5") else None))


def test_workbooks(tmp_path):
    book = openpyxl.Workbook()
    first, later = datetime.datetime(2020, 1, 1), datetime.datetime(2020, 1, 1, 12)
    for row in [["Results"], [], ["Particle", first, later], [1, *XS[0]], [2, *XS[1]]]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert_clean(mv.read_table(tmp_path / "a.xlsx", time_unit="days"))
    book.create_sheet("more").append([1])
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(ValueError, match="sheet="):
        mv.read_table(tmp_path / "a.xlsx")


def test_numpy_files(tmp_path):
    np.savez(tmp_path / "a.npz", t=[0, 0, 0.5, 0.5], id=[1, 2, 1, 2], x=np.transpose(XS).ravel())
    assert_clean(mv.read_table(tmp_path / "a.npz"))
    np.savez(tmp_path / "b.npz", ts=TS, xs=np.arange(6).reshape(2, 3))
    assert_array_equal(mv.read_table(tmp_path / "b.npz").clouds, [[0, 1, 2], [3, 4, 5]])
    np.save(tmp_path / "c.npy", XS)
    assert_array_equal(mv.read_table(tmp_path / "c.npy").sample, XS)
    np.save(tmp_path / "d.npy", np.array([{}]))
    with pytest.raises(ValueError, match="never loaded"):
        mv.read_table(tmp_path / "d.npy")


def test_columns_by_name_and_missing_values(read):
    text = "Age (s),note,Pos X,Pos Y\n0,fine,1,2\n1,odd,NA,4\n1,,5,6\n"
    with pytest.warns(UserWarning, match="1 missing"):
        data = read(text, time="age", values=["pos_y", "POS X"])
    assert_array_equal(data.clouds, [[[2, 1]], [[6, 5]]])
    assert data.missing == 1


@pytest.mark.parametrize(
    "days", ["2020-01-31 2020-02-02", "31.1.2020 2.2.2020", "1/31/2020 2/2/2020"]
)
def test_dates(read, days):
    assert_array_equal(
        read("date,x\n{},1\n{},2\n".format(*days.split()), time_unit="day").ts, [0, 2]
    )


@pytest.mark.parametrize("text", ["x\n1.5\n-2\n", "1.5\n-2\n", "Title\nvalue\n1,5\n-2\n-2,0\n"])
def test_one_column_is_a_sample(read, text):
    assert_array_equal(read(text).sample[:2], [1.5, -2])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Title\n\nt,x\n0,1\n\n1,1o\n", "Row 6, column 'x': '1o' is not a number"),
        ("t,x\n0,1\n1,inf\n", "Row 3, column 'x'.*not finite"),
        ("t,x\n0,1\n,2\n", "Row 3, column 't'"),
        ("t,x\n0,1\n1,2,5\n1,3\n1,4\n", "Row 3 has 3 cells"),
        ("t\tx\n0\t1,500\n", "Row 2, column 'x'.*thousands"),
        ("t;x\n0;1,5\n1;2.5\n", "Row 3, column 'x'.*decimal mark"),
        ("date,x\n2020-01-01,1\n", "time_unit"),
        ("t,time,x\n0,0,1\n", "could each be the time"),
        ("t,id,x\n0,a,1\n0,a,2\n", "Row 3, column 'id'.*twice"),
        ("age,x\n0,1\n0,2\n1,3\n1,4\n", "time="),
        ("0.5,1.5\n0.2,0.1\n", "layout="),
        ("id,0,1\na,1,2\nTotal,1,2\n", "Row 3, column 'id'.*no particle"),
        ("id,O,1,2\na,1.5,2,3\n", "column 'O' holds measurements"),
        ("x\n1o\n2\n3\n", "Row 2, column 'x'"),
        ("x\n1\n#DIV/0!\n3\n", "Row 3, column 'x'"),
        ("t,x\n", "no data"),
        ("", "empty"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_a_column_of_notes_is_left_out_aloud(read):
    with pytest.warns(UserWarning, match="'remarks'"):
        assert_array_equal(read("t,x,remarks\n0,1,fine\n1,2,\n").clouds, [[1], [2]])


def test_a_cloud_without_a_header_keeps_its_first_row(read):
    assert read("-0.31234567,0.71234567\n0.2,0.1\n").sample.shape == (2, 2)


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(600 * 10**6)
    with pytest.raises(ValueError, match="limit of 500 MB"):
        mv.read_table(tmp_path / "big.csv")
