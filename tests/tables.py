"""Tables of cases, and which of their rows `make test` runs."""

import itertools

import pytest

PRECISIONS = ["float32", "float64"]

# The `dtype` fixture leaves float64 to `make test-all`. This keeps it, for a test that is cheap.
both_precisions = pytest.mark.parametrize("dtype", PRECISIONS, indirect=True)


def cases(rows, usual):
    """Parameters for every row. Those not picked by ``usual`` are left to `make test-all`."""
    return [
        pytest.param(
            *row,
            id="-".join(map(str, row)),
            marks=() if usual(*row) else pytest.mark.exhaustive,
        )
        for row in rows
    ]


def pairs_in(row):
    """Each two values of a row, with their columns."""
    return set(itertools.combinations(enumerate(row), 2))


def pairwise(*factors, usual=(), special=(), valid=lambda *row: True):
    """Parameters for a few rows in which every two values of different ``factors`` meet.

    Args:
        factors: The values of each column.
        usual: Rows that `make test` runs. The others are left to `make test-all`.
        special: Further rows that must be there, because they reach code of their own.
        valid: Whether a row can exist. A pair that no valid row holds is not needed.
    """
    candidates = [row for row in itertools.product(*factors) if valid(*row)]
    rows = [*usual, *special]
    assert set(rows) <= set(candidates), "a listed row is not in the table"
    missing = set().union(*map(pairs_in, candidates)).difference(*map(pairs_in, rows))
    while missing:
        best = max(candidates, key=lambda row: len(pairs_in(row) & missing))
        rows.append(best)
        missing -= pairs_in(best)
    return cases(rows, lambda *row: row in usual)
