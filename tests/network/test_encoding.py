import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from p2p.codec.bits import pack_integers, unpack_integers
from p2p.codec.encoding import pack_changes, pack_rows, unpack_changes, unpack_rows

SPARSE = st.lists(st.just(0.0) | st.floats(-1e6, 1e6), min_size=1, max_size=300).map(np.array)


@given(SPARSE)
def test_rows_arrive_exactly_and_never_grow(values):
    message, received = pack_rows(values[:, None], False), np.ones((len(values), 1))
    unpack_rows(message, received, False)
    assert (received[:, 0] == values).all() and len(message) <= values.nbytes


@given(SPARSE, st.floats(1e-9, 1e3))
def test_changes_leave_both_ends_agreed_within_the_threshold(values, threshold):
    told, received = np.zeros((2, len(values)))
    if len(message := pack_changes(values, told, threshold)):
        unpack_changes(message, received)
    assert (received == told).all() and np.abs(values - told).max() <= threshold


def test_the_shorter_of_bitmap_and_list_is_used():
    one, half = np.zeros(8000), np.arange(8000) % 2 * 0.51
    one[5000] = 0.51
    assert len(pack_changes(one, np.zeros(8000), 0.5)) == 4
    assert len(pack_changes(half, np.zeros(8000), 0.5)) == 2 + (8000 + 2 * 4000) // 8


@given(st.lists(st.integers(-3, 3) | st.integers(-(2**60), 2**60), min_size=1, max_size=50))
def test_integers_arrive_exactly(numbers):
    offsets = np.array([0, 0, len(numbers) // 2, len(numbers)])
    packed, starts = pack_integers(np.array(numbers), offsets)
    assert unpack_integers(packed, offsets).tolist() == numbers
    # A receiver gets one range alone.
    assert unpack_integers(packed[starts[2] :], offsets[2:] - offsets[2]).tolist() == numbers[offsets[2] :]
