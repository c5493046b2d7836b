"""The layouts of tracking tools, statistics offices and price feeds."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import mvjax as mv

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NAN = np.nan
PAIR = [[[1.5, 2.5], [1.7, 2.4]], [[5.5, 6.5], [5.2, 6.9]]]
ROWS = "{0}1{1}0{1}1.5{1}2.5\n{0}1{1}1{1}1.7{1}2.4\n{0}2{1}0{1}5.5{1}6.5\n{0}2{1}1{1}5.2{1}6.9\n"
COLUMNS = "1.5,2.5,{0}5.5,6.5\n", "1.7,2.4,{0}5.2,6.9\n"
SPOTS = """LABEL,ID,TRACK_ID,QUALITY,POSITION_X,POSITION_Y,POSITION_Z,POSITION_T,FRAME,RADIUS
Label,Spot ID,Track ID,Quality,X,Y,Z,T,Frame,Radius
Label,Spot ID,Track ID,Quality,X,Y,Z,T,Frame,R
,,,(quality),(micron),(micron),(micron),(sec),,(micron)
ID7,7,0,9.1,1.7,2.4,0.0,1.0,2,0.5
ID4,4,0,9.5,1.5,2.5,0.0,0.0,0,0.5
ID8,8,3,8.5,5.5,6.5,0.0,0.0,0,0.5
ID9,9,3,8.7,5.2,6.9,0.0,1.0,2,0.5
"""
POSES = """scorer,net,net,net,net,net,net
bodyparts,ear,ear,ear,paw,paw,paw
coords,x,y,likelihood,x,y,likelihood
0,1.5,2.5,0.9,5.5,6.5,0.8
1,1.7,2.4,0.9,5.2,6.9,0.7
"""


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (SPOTS, {}),
        (POSES, {}),
        ("id,time,x,y\n,s,m,m\n" + ROWS.format("", ","), {}),
        ("id,time,x,y\n-,-,-,-\n" + ROWS.format("", ","), {}),
        ("# rate: 25 fps\n# id frame x/m y/m\n#\n" + ROWS.format("", "\t"), {}),
        ("% columns: id, t [s], x [m], y [m]\n" + ROWS.format("", " "), {}),
        ("id t (s) x (m) y (m)\n" + ROWS.format("", "  ") + "# the end\n", {}),
        ("A title\n# id t x y\n" + ROWS.format("", ";").replace("\n", ";\n"), {}),
        ("cell_id,time_ms,x,y\n" + ROWS.format("", ","), {}),
        ("Frame,TrackId,Time,x,y\n" + ROWS.format("7,", ","), {}),
        (
            "well,id,t,x,y\n"
            + ROWS.format("", ",").replace(",0,", ",9,0,").replace(",1,", ",9,1,"),
            {"id": ["well", "id"]},
        ),
        ("x1,y1,x2,y2\n" + "".join(COLUMNS).format(""), {"layout": "columns"}),
        (
            "t,ear_x,ear_y,ear_score,paw_x,paw_y\n0," + "1,".join(COLUMNS).format("0.9,"),
            {"layout": "columns"},
        ),
        ("t,id,x,y\n0,e\u0301,1.5,2.5\n1,\u00e9,1.7,2.4\n0,NA,5.5,6.5\n1,NA,5.2,6.9\n", {}),
        ("t,id,x,y\n0,1.1,1.5,2.5\n1,1.1,1.7,2.4\n0,1.10,5.5,6.5\n1,1.10,5.2,6.9\n", {}),
        (
            "y,x,mass,ecc,frame,particle\n2.5,1.5,9.1,0.1,0,0\n6.5,5.5,8.2,0.2,0,1\n2.4,1.7,9.3,0.1,1,0\n6.9,5.2,8.4,0.3,1,1\n",
            {},
        ),
    ],
)
def test_two_tracks_in_a_plane(read, text, options):
    data = read(text, **options)
    assert_array_equal(data.ts, [0, 1])
    assert_array_equal(data.xs, PAIR)


def test_the_result_says_what_was_taken_for_what(read):
    reading = (data := read(SPOTS)).reading
    assert reading[:4] == ("long", ("POSITION_T",), ("TRACK_ID",), ("POSITION_X", "POSITION_Y"))
    assert reading.header_rows == (2, 3, 4)
    assert "time: POSITION_T; id: TRACK_ID; coordinates: POSITION_X, POSITION_Y" in repr(data)
    assert read(POSES).reading.tracks == ("ear", "paw")


def test_tracks_and_coordinates_by_name(read):
    assert_array_equal(read(POSES, values="paw").xs, PAIR[1:])
    assert_array_equal(read(POSES, values=["paw", "ear", "y"]).xs, np.array(PAIR)[::-1, :, 1])
    assert_array_equal(read(SPOTS, values="quality").xs, [[9.5, 9.1], [8.5, 8.7]])


def test_numbers_that_are_ids_and_labels(read):
    text = ",Time,Hen,Feed,weight\n1,0,1,1,40\n2,2,1,1,52\n3,0,2,3,41\n4,2,2,3,50\n"
    with pytest.raises(ValueError, match="each be the id"):
        read(text + "5,4,1,3,60\n6,4,2,1,61\n")
    with pytest.warns(UserWarning, match="Hen|Feed") as caught:
        assert_array_equal(read(text).xs, [[40, 52], [41, 50]])
    assert len(caught) == 2
    assert_array_equal(read(text, id="hen", values="weight").xs, [[40, 52], [41, 50]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,prey,foxes\n0,1.5,2.5\n1,1.7,2.4\n", "one track.*layout='columns'"),
        ("t,id,x,y,area\n0,a,1.5,2.5,3.5\n1,a,1.7,2.4,3.1\n", "'area'.*values="),
        ("t,id,y,x\n0,a,1.5,2.5\n1,a,1.7,2.4\n", "file's order"),
        ("t,x\n0,1.5\n1,-999\n", "missing=-999"),
        ("t;x\n0;1.250\n1;2.500\n", "decimal=',' if it is 1250"),
        ("date,x\n20200131,1.5\n20200201,2.5\n", "time_unit"),
        ("t,x\n0,1.5\n1,2.5\n\nSource: the office\n", "'Source: the office' on"),
        ("t,batch,x\n0,1,1.5\n0,1,1.7\n1,2,2.5\n", "'batch'.*labels"),
        ("x\n" + "".join(f"{np.sin(k / 5)}\n" for k in range(40)), "rows are in order"),
    ],
)
def test_what_is_decided_in_doubt_is_said(read, text, message):
    with pytest.warns(UserWarning, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,,0.5,1,1.5\na,1.2,1.7,2.1,2.5\nb,-0.5,0.2,0.8,3.5\n", "Row 1, column 2"),
        (
            "x1,y1,x2,y2\n1,2,3,4\n2,3,4,5\n3,4,5,6\n4,5,6,7\n",
            "layout='sample', or layout='columns'",
        ),
        ("date,AB,T\n2020-01-02,1.5,2\n2020-01-03,1.7,3\n", "layout='long'.*layout='columns'"),
        ("date,x\n01/02/2020,1\n03/02/2020,2\n", "Row .*day_first=True"),
        ("date,x\n2020-02-28,1\n2020-02-30,2\n", "Row 3, column 'date'.*not a date"),
        ("t,id,x\n0,1,1\n1,1,2\n1,1,3\n", "Row 4.*divisions='cut'.*layout='snapshots'"),
        ("Year,Jan,Feb,Mar\n2000,1,2,3\n", "layout='long'.*layout='wide'"),
        ("t;x\n0;1,5\n1;2.500\n", "Row 3, column 'x'.*decimal mark"),
        ("Track ID t x\n1 0 1.5\n1 1 2.5\n", "4 names, and its rows 3 cells"),
        ('t,id,x\n0,"a,1\n1,a,2\n', "quote in row 2"),
    ],
)
def test_what_can_be_read_in_two_ways_names_both(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text, time_unit="days")


def test_a_single_series(read):
    text = "observation_date,RATE\n2020-01-07,1.83\n2020-01-06,.\n2020-01-03,1.8\n2020-01-02,1.88\n"
    with pytest.warns(UserWarning, match="1 missing"):
        data = read(text, time_unit="days")
    assert_array_equal(data.ts, [0, 1, 5])
    assert_array_equal(data.xs, [[1.88, 1.8, 1.83]])


def test_a_track_that_starts_late_or_ends_early_has_no_gap(read):
    data = read("date,AB,T\n2020-01-02,1.5,\n2020-01-06,1.7,3\n", time_unit="day", layout="columns")
    assert_array_equal(data.xs, [[1.5, 1.7], [NAN, 3]])
    assert read("t,id,x\n0,a,1.5\n1,a,1.7\n2,b,3.5\n3,b,3.1\n").missing == data.missing == 0
    with pytest.warns(UserWarning, match="1 missing"):
        read("t,id,x\n0,a,1\n1,a,2\n2,a,3\n0,b,4\n2,b,5\n")


def test_a_track_that_divides(read):
    text = "id,x,t\n0,1.5,0\n0,1.7,1\n0,1.2,2\n0,2.3,2\n0,2.4,3\n1,5.5,0\n1,5.2,1\n"
    assert_array_equal(read(text, divisions="cut").xs, [[1.5, 1.7], [5.5, 5.2]])
    assert_array_equal(read(text, layout="snapshots").clouds[2], [1.2, 2.3])


@pytest.mark.parametrize(
    "days",
    [
        "Feb 2020|March 2020",
        "2020-Feb|2020-Mar",
        "2020M02|2020M03",
        "01-Feb-20|01-Mar-20",
        "February 1, 2020|Mar. 1st, 2020",
        "20200201|20200301",
        "2020-02-01T01:00+01:00|2020-03-01T00:00Z",
        "2/1/2020 12:00 AM|2/29/2020 24:00",
    ],
)
def test_ways_to_write_a_date(read, days):
    data = read("date\tx\n{}\t1\n{}\t2\n".format(*days.split("|")), time_unit="days")
    assert_array_equal(data.ts, [0, 29])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("year,month,x\n2019,Dec,1\n2020,Mar,2\n", {}),
        ("year,quarter,x\n2020,1,1\n2020,2,2\n", {}),
        ("Date,Time,x\n2020-01-01,06:00,1\n2020-04-01,06:00:00,2\n", {}),
        ("date,x\n01/01/20,1\n01/04/20,2\n", {"day_first": True}),
        ("Year,Jan,Apr,Jul\n2020,1,2,3\n", {"layout": "long"}),
    ],
)
def test_dates_in_parts(read, text, options):
    data = read(text, time_unit="days", **options)
    assert_array_equal([data.ts[:2], data.xs[0, :2]], [[0, 91], [1, 2]])


@given(
    cents=st.lists(st.integers(-(10**11), 10**11), min_size=1, max_size=5),
    marks=st.sampled_from([",.", ".,", " ,", "'.", "\u202f,"]),
)
def test_thousands_separators(read, cents, marks):
    cells = [f"{c / 100:,.2f}".translate(str.maketrans(",.", marks)) for c in [*cents, 123456]]
    data = read("t\tx\n" + "".join(f"{k}\t{cell}\n" for k, cell in enumerate(cells)), missing=1e99)
    assert_array_equal(data.xs[0, :-1], np.array(cents) / 100)


def test_thousands_without_decimals(read):
    assert_array_equal(read('t,x\n0,"1,500"\n1,"2,000,000"\n').xs, [[1500, 2e6]])
    assert_array_equal(read('t,x\n0,"1,500"\n1,"2,000"\n', decimal=".").xs, [[1500, 2000]])


def test_dataframes():
    days = pd.date_range("2020-01-01", periods=2, tz="Europe/Berlin")
    long = pd.DataFrame(np.reshape(PAIR, (4, 2)), columns=["x", "y"]).assign(date=[*days] * 2)
    long["id"] = pd.Categorical(["b", "b", "a", "a"])
    levels = pd.MultiIndex.from_product([["ear", "paw"], ["x", "y"]], names=["bodyparts", "coords"])
    poses = pd.DataFrame(np.transpose(PAIR, (1, 0, 2)).reshape(2, 4), columns=levels)
    for frame in (long, long.convert_dtypes().set_index(["id", "date"]), poses):
        data = mv.read_table(frame, time_unit="days")
        assert_array_equal(data.ts, [0, 1])
        assert_array_equal(data.xs, PAIR)
    assert_allclose(mv.read_table(pd.Series([1.5, 2.5], days), time_unit="hours").ts, [0, 24])
    assert_array_equal(mv.read_table(pd.DataFrame(PAIR[0])).sample, PAIR[0])
    with pytest.raises(ValueError, match="The DataFrame: Row 1, column 'x': 'one'"):
        mv.read_table(pd.DataFrame({"x": [1.5, "one"]}))
