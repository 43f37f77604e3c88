"""Which rows the regressor keeps, which it is tuned to, and how their columns become features."""

import numpy as np
import pytest
from reference import assert_close, assert_same

from tnkalman.regression.data.encoding import Encoding
from tnkalman.regression.data.rows import Rows

RANDOM = np.random.default_rng(0)


def stream(count):
    rows = Rows.table(RANDOM.normal(size=(count, 1)), RANDOM.normal(size=count))
    return rows._replace(time=np.arange(count, dtype=float))


def test_the_memory_keeps_the_latest_rows_and_an_even_sample_of_the_rest():
    rows, kept = stream(6400), stream(0)
    for start in range(0, 6400, 64):
        kept = kept.join(rows.take(slice(start, start + 64))).thin(400)
    assert_same(kept.number[200:], np.arange(6200, 6400))
    assert np.ptp(np.histogram(kept.number[:200], 10, (0, 6200))[0]) <= 4


def test_late_rows_are_put_in_their_place():
    assert_same(stream(4).take([0, 2, 1, 3]).in_time_order().number, range(4))


def test_a_row_is_tuned_to_unless_it_is_very_light_or_repeats_the_one_before():
    rows = stream(50).take([*range(50), 49])
    rows.share[:2], rows.time[-1] = [500, 2000], 50
    assert_same(np.flatnonzero(~rows.tuning_mask()), [1, 50])


@pytest.mark.parametrize(("n_heavy", "typical"), [(3, 1.0), (40, 1e-6)])
def test_a_few_heavy_rows_do_not_set_the_typical_weight(n_heavy, typical):
    rows = stream(200)
    rows.share[:n_heavy] = 1e-6
    assert rows.typical_share == typical


@pytest.mark.parametrize(("n_varied", "size"), [(1, 31), (10, 60)])
def test_copies_merge_unless_repeated_inputs_often_differ(n_varied, size):
    rows = stream(30).take(np.tile(np.arange(30), 2))
    rows.y[:n_varied] += 1
    merged = rows.merge_duplicates()
    assert merged.size == size and np.sum(1 / merged.share) == 60


def test_of_few_categories_even_a_rare_one_has_a_feature():
    codes = np.r_[np.arange(40) % 5, 9.0][:, None]
    features, missing_variance = Encoding.fit(codes, np.zeros(41), (0,))(codes)
    assert features.shape == (41, 6) and features[-1, -1] == 1 and not missing_variance.size


def test_a_category_is_overlooked_once_it_is_no_longer_rare():
    encoding = Encoding.fit(codes := np.arange(40.0)[:, None] % 2, np.zeros(40), (0,))
    assert [encoding.overlooks(np.r_[codes, [[7]] * n]) for n in (3, 20)] == [False, True]


def test_a_missing_value_in_one_of_two_equal_columns_is_filled_by_the_other():
    x = RANDOM.normal(size=(50, 1))
    features, missing_variance = Encoding.fit(np.c_[x, x], x[:, 0], ())(np.array([[np.nan, 2.0]]))
    assert_close(features, [[2, 2]], 3e-3)
    assert 0 < missing_variance[0, 0] < 0.005
