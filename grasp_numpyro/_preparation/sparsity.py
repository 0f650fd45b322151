"""When a formula's design is worth keeping sparse, and when its rows are cheaper than its cross-products."""

from scipy import sparse

from .._data.inputs import Matrix
from .record import Record

DENSE_ENTRIES = 20_000_000
_MANY_FIXED, _MANY_RANDOM = 1000, 256
# The shapes of a penalized factor mix far better with the cross-products, so it keeps them longer.
_MOST_FACTORISED_LEVELS = 1500
# A sweep by conjugate gradients costs about as much, for each entry, as this many units of columns³ do.
_COST_OF_AN_ENTRY = 2000


def keeps_sparse(rows: int, columns: int, filled: int, has_random: bool) -> bool:
    """Whether to store only the entries that can differ from zero, of which a row has `filled`."""
    if has_random and columns > _MANY_RANDOM:
        return 3 * filled <= columns
    return (rows * columns > DENSE_ENTRIES or columns >= _MANY_FIXED) and 20 * filled <= columns


def is_quicker_by_rows(record: Record, X: Matrix) -> bool:
    """Whether many levels make products with the rows cheaper than factorising their cross-products."""
    columns = X.shape[1]
    has_levels = bool(record.options.random) or (
        record.formula is not None and columns > _MOST_FACTORISED_LEVELS
    )
    return has_levels and sparse.issparse(X) and columns**3 > _COST_OF_AN_ENTRY * X.size
