"""The one reader, over the types, nulls and time zones of numpy, pandas and polars."""

import datetime as dt
import doctest
from decimal import Decimal
from fractions import Fraction
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from reference import assert_same
from scipy.sparse import csr_array

from tnkalman import reading
from tnkalman.reading import Kinds, read_table, read_times

pd, pl = pytest.importorskip("pandas"), pytest.importorskip("polars")
from dateutil import tz  # noqa: E402  (pandas brings it)

NAN, SECONDS = np.nan, 1_751_371_200
MOMENT = dt.datetime.fromtimestamp(SECONDS, dt.UTC)
NULLS = [None, NAN, np.float32("nan"), pd.NA, pd.NaT, np.datetime64("NaT", "s"), np.ma.masked]
NULLS += [np.timedelta64("NaT", "s"), Decimal("NaN")]
NUMPY_TYPES = sorted({np.dtype(code).name for code in "?" + np.typecodes["AllInteger"] + "efdg"})
SIZED = [f"{kind}{bits}" for kind in ("Int", "UInt") for bits in (8, 16, 32, 64)]
SIZED += ["Float32", "Float64"]
ZONES = ["UTC", "Asia/Kolkata", ZoneInfo("America/Lima"), dt.timezone(dt.timedelta(hours=-3.5))]
ZONES += ["dateutil/Europe/Paris", tz.gettz("Asia/Tokyo"), tz.tzutc(), tz.tzoffset("", 5400)]
ZONES += [tz.tzlocal()]


def containers(column):
    """The column alone, and as the last of a table."""
    yield from (column, list(column), {"a": column}, [[0.5, each] for each in column])
    yield [{"a": each} for each in column]
    if isinstance(column, pd.Series):
        yield from (column.to_frame("a"), column.array, column.astype(object))
        yield pd.concat([column, column], axis=1, keys=["same", "same"])
    elif isinstance(column, pl.Series):
        yield column.to_frame("a")
    elif isinstance(column, np.ndarray):
        yield column[:, None]
    else:
        yield from (np.array(column, dtype=object), pd.Series(column, dtype=object))


def assert_read_as(column, expected):
    for data in containers(column):
        for kinds in (Kinds(), Kinds.unknown()):
            table = read_table(data, "X", kinds=kinds)
            assert table.values.dtype == np.float64 and not table.kinds.categorical
            assert_same(table.values[:, -1], expected)


def codes(data):
    return read_table(data, "X", kinds=Kinds((0,))).values[:, 0]


def test_the_examples_in_the_docstring():
    assert doctest.testmod(reading) == (0, 7)


@pytest.mark.parametrize("dtype", NUMPY_TYPES)
def test_numpy_numbers(dtype):
    array = np.array([1, 1, 0], dtype=dtype)
    assert_read_as(array, [1, 1, 0])
    assert_read_as(pd.Series(array), [1, 1, 0])
    assert_read_as(np.ma.masked_array(array, [0, 1, 0]), [1, NAN, 0])
    assert_same(read_table(array[0], "X").values, [[1]])


@pytest.mark.parametrize("dtype", [*SIZED, "boolean", "Sparse[float]", object])
def test_nullable_pandas_numbers(dtype):
    assert_read_as(pd.Series([1, None, 0], dtype=dtype), [1, NAN, 0])


@pytest.mark.parametrize("dtype", [*SIZED, "Boolean", "Int128", "Decimal"])
def test_polars_numbers(dtype):
    kind = pl.Decimal(9, 2) if dtype == "Decimal" else getattr(pl, dtype)
    assert_read_as(pl.Series([1, None, 0]).cast(kind), [1, NAN, 0])


def test_types_from_pyarrow():
    pa = pytest.importorskip("pyarrow")
    for kind, value, number in (
        (pa.int8(), 3, 3),
        (pa.uint64(), 3, 3),
        (pa.float32(), 0.5, 0.5),
        (pa.bool_(), True, 1),
        (pa.decimal128(5, 1), Decimal("2.5"), 2.5),
        (pa.timestamp("ms", "Asia/Tokyo"), MOMENT, SECONDS),
        (pa.date32(), dt.date(1970, 1, 2), 86_400),
        (pa.duration("us"), dt.timedelta(minutes=1), 60),
        (pa.time64("us"), dt.time(1), 3600),
        (pa.null(), None, NAN),
    ):
        column = pa.chunked_array([[value, None]], kind)
        assert_read_as(column.to_pandas(types_mapper=pd.ArrowDtype), [number, NAN])
        for data in (column, list(column), pa.table({"a": column})):
            assert_same(read_table(data, "X").values, [[number], [NAN]])
    assert_same(codes(pd.Series(["A", None], dtype=pd.ArrowDtype(pa.string()))), codes(["A", None]))


@pytest.mark.parametrize("null", NULLS, ids=repr)
def test_every_null_is_missing_among_numbers_dates_and_text(null):
    assert_read_as([null, 2], [NAN, 2])
    assert_read_as([null, MOMENT], [NAN, SECONDS])
    assert_same(read_table(null, "X").values, [[NAN]])
    for data in containers([null, "A"]):
        table = read_table(data, "X", kinds=Kinds.unknown())
        assert_same(table.values[:, -1], [NAN, *codes(["A"])])
    assert read_table({"a": null}, "X", kinds=Kinds.unknown()).kinds.undecided == (0,)


@pytest.mark.parametrize(
    ("value", "number"),
    [
        (True, 1),
        (Decimal("2.5"), 2.5),
        (Fraction(1, 4), 0.25),
        (np.array(3), 3),
        (2**70, 2.0**70),
        (dt.date(1970, 1, 2), 86_400),
        (MOMENT.replace(tzinfo=None), SECONDS),
        (dt.datetime(1, 1, 1, tzinfo=dt.timezone(dt.timedelta(hours=1))), -62_135_600_400),
        (dt.time(1, 0, 30), 3630),
        (dt.timedelta(days=-1), -86_400),
        (pd.Timedelta(1500, "ns"), 1.5e-6),
        (pd.Period("1970-02", "M"), 31 * 86_400),
    ],
    ids=repr,
)
def test_scalars(value, number):
    assert_read_as([value, None], [number, NAN])
    assert_same(read_table(value, "X").values, [[number]])


@pytest.mark.parametrize("unit", ["D", "h", "m", "s", "ms", "us", "ns"])
def test_dates_and_durations_of_every_resolution(unit):
    dates = np.array(["1970-01-03", "NaT"], dtype=f"datetime64[{unit}]")
    for array in (dates, dates - np.datetime64(0, unit)):
        assert_read_as(array, [172_800, NAN])
        assert_read_as(pd.Series(array), [172_800, NAN])
        if unit in ("ms", "us", "ns"):
            assert_read_as(pl.Series(array), [172_800, NAN])
        assert read_times(array[:1], 1) == (172_800, array is dates)


def test_calendar_types():
    assert_read_as(pl.Series([dt.date(1970, 1, 2), None]), [86_400, NAN])
    assert_read_as(pl.Series([dt.time(2), None]), [7200, NAN])
    assert_read_as(pl.Series([None, None]), [NAN, NAN])
    assert_read_as(pd.Series(pd.PeriodIndex(["1970-01-02", None], freq="D")), [86_400, NAN])
    assert_read_as(np.array(["1970-02"], dtype="datetime64[M]"), [31 * 86_400])


@pytest.mark.parametrize("zone", ZONES, ids=str)
def test_every_time_zone_gives_the_same_instant(zone):
    column = pd.Series([MOMENT, None]).dt.tz_convert(zone)
    try:
        list(column)
    except AttributeError:
        pytest.skip("pandas 2 cannot read the zones of dateutil 4")
    assert_read_as(column, [SECONDS, NAN])
    first = column[0]
    for times in (column[:1], pd.DatetimeIndex(column[:1]), first, [first.to_pydatetime()]):
        assert read_times(times, 1) == (SECONDS, True)
    if zone in ZONES[:2]:
        assert_read_as(pl.Series([MOMENT, None]).dt.convert_time_zone(zone), [SECONDS, NAN])


def test_the_hour_that_comes_twice_is_told_apart():
    twice = [dt.datetime(2025, 10, 26, 2, 30, tzinfo=ZoneInfo("CET"), fold=k) for k in (0, 1)]
    assert np.diff(read_times(twice, 2)[0]) == 3600


def test_text_of_every_type_has_the_same_codes():
    words = ["né", None, "B", "né"]
    expected = codes(words)
    assert expected[0] == expected[3] != expected[2] and np.isnan(expected[1])
    masked = np.ma.masked_array(["né", "", "B", "né"], [0, 1, 0, 0])
    for column in (
        *(pd.Series(words, dtype=dtype) for dtype in (object, "string", "category", None)),
        *(pl.Series(words).cast(t) for t in (pl.String, pl.Categorical, pl.Binary)),
        pl.Series(words, dtype=pl.Enum(["B", "né"])),
        np.array(words, dtype=np.dtypes.StringDType(na_object=None)),
        masked,
    ):
        for data in containers(column):
            table = read_table(data, "X", kinds=Kinds.unknown())
            assert_same(table.values[:, -1], expected)


def test_equal_values_are_one_category_and_large_integers_stay_apart():
    assert len(set(codes([1, 1.0, True, np.True_, np.int8(1), Decimal("1.0"), Fraction(1)]))) == 1
    assert len(set(codes([MOMENT, pd.Timestamp(MOMENT), np.datetime64(SECONDS, "s")]))) == 1
    ids = [2**60, 2**60 + 1, None, 2**60 + 2]
    expected = codes(ids)
    assert len(set(expected)) == 4
    nullable = pd.Series(pd.array(ids, dtype="Int64"))
    for data in (nullable, nullable.astype("category"), pl.Series(ids), [[k, 0.5] for k in ids]):
        assert_same(codes(data), expected)
    assert_same(codes(pd.Categorical.from_codes([0, 1, -1, 2], [*ids[:2], ids[3]])), expected)


def test_a_column_is_undecided_until_its_first_value():
    kinds = read_table({"a": [None], "b": [None], "c": [1]}, "X", kinds=Kinds.unknown()).kinds
    kinds = read_table({"a": ["A"], "b": [None], "c": [1]}, "X", kinds=kinds).kinds
    assert kinds[:2] == ((0,), (1,))
    assert read_table([[7, 2, 1]], "X", kinds=kinds).kinds[:2] == ((0,), ())


def test_text_that_spells_numbers():
    table = read_table(np.array([[1.5, "A"], [" 2 ", "B"], ["", "A"]]), "X", kinds=Kinds.unknown())
    assert table.kinds.categorical == (1,)
    assert_same(table.values[:, 0], [1.5, 2, NAN])
    spoilt = [*map(str, np.arange(30) / 4), "n/a"]
    with pytest.raises(ValueError, match="'n/a' at row 30, column 0"):
        read_table(spoilt, "X", kinds=Kinds.unknown())
    with pytest.warns(UserWarning, match="'load' of X.*look like numbers"):
        read_table(pd.DataFrame({"load": spoilt}), "X", kinds=Kinds.unknown())


def test_one_sample_in_any_form_and_order():
    swapped = {"pump": 2, "valve": 1.0}
    for data in (
        *(swapped, [swapped], pd.Series(swapped), pd.DataFrame([swapped]), pl.DataFrame(swapped)),
        *({"pump": 2.0, "valve": 1.0}, {"valve": 1.0, "pump": 2.0}),
        *([1, 2], (1.0, 2.0), np.array([1, 2]), pd.Series([1, 2]), pl.Series([1, 2]), [[1, 2]]),
        np.array([(2, 1.0)], dtype=[("pump", int), ("valve", float)]),
    ):
        table = read_table(data, "u", width=2, labels=("valve", "pump"), one_row=True)
        assert table.values.tolist() == [[1, 2]] and table.labels in ((), ("valve", "pump"))


def test_the_result_is_a_new_array_and_empty_data_keeps_its_shape():
    given = np.ones((3, 2))
    assert not np.shares_memory(read_table(given, "X").values, given)
    for data in (np.empty((3, 0)), pd.DataFrame(index=range(3)), [[], [], []]):
        assert read_table(data, "u").values.shape == (3, 0)
    assert read_table(pd.DataFrame({"a": [], "b": []}), "u").values.shape == (0, 2)
    assert read_table((), "u", one_row=True).values.shape == (1, 0)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"valve": 1, "fan": 2}, r"has the columns \['valve', 'fan'\].*\['valve', 'pump'\]"),
        (pd.DataFrame([[1, 2]], columns=["pump", "pump"]), "has the columns"),
        (np.ones((4, 3)), r"shape \(samples, 2\), but has \(4, 3\)"),
        (np.ones((4, 2, 1)), r"shape \(rows, columns\)"),
        ([[1, 2], [3]], "same length"),
        ({"valve": [1, 2], "pump": [3]}, "one length"),
        ([[1, np.inf]], "infinity at row 0, column 1"),
        ({"valve": [1, 2], "pump": [3, "off"]}, "'off' at row 1, column 'pump'"),
        (np.array([[1, 2j]]), "Complex"),
        ([[1, 10**400]], "real numbers"),
        (np.ones((1, 2), dtype="timedelta64[M]"), "real numbers"),
        (pl.DataFrame({"valve": [1], "pump": [[1, 2]]}), "real numbers"),
        (csr_array(np.eye(2)), "sparse"),
    ],
)
def test_bad_data_is_named(data, message):
    with pytest.raises(ValueError, match=message):
        read_table(data, "u", width=2, labels=("valve", "pump"))
