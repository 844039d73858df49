"""The suite's own way of thinning a table leaves no pair of values out."""

import itertools

from tests.tables import pairwise


def test_every_possible_pair_is_in_a_row():
    factors, usual, special = ["abcd", "efg", "hi", "jk"], tuple("aehj"), tuple("dgik")
    chosen = pairwise(
        *factors, usual=[usual], special=[special], valid=lambda *row: row[:2] != ("a", "g")
    )
    rows = [case.values for case in chosen]
    for first, second in itertools.combinations(factors, 2):
        for pair in itertools.product(first, second):
            assert any(set(pair) <= set(row) for row in rows) == (pair != ("a", "g"))
    assert special in rows and len(rows) < 16
    assert [case.values for case in chosen if not case.marks] == [usual]
