"""How large a formula may be. Each limit is checked before the work that it bounds."""

MAX_TERMS = 100_000
MAX_FACTORS = 100
MAX_NESTING = 100
MAX_DEGREE = 100
# The columns of one spline, of the bases in a term multiplied out, and of a whole formula.
MAX_BASIS_COLUMNS = 2_000
MAX_PRODUCT_COLUMNS = 10_000
MAX_COLUMNS = 1_000_000
# A fit stores the square of this many numbers for a smooth.
MAX_SMOOTH_KNOTS = 1_000
MAX_TENSOR_VARIABLES = 4
# Each effect of a random term is a hierarchy of its own, and adds to the time of compilation.
MAX_RANDOM_EFFECTS = 12


def require_within(count: float, limit: int, claim: str, advice: str) -> None:
    """Refuse a count above its limit. `claim` has the count in place of its last `{}`."""
    if count > limit:
        before, _, after = claim.rpartition("{}")
        shown = f"{int(count):,}" if count < 1e18 else "over 10^18"
        raise ValueError(f"{before}{shown}{after}, and the limit is {limit:,}. {advice}")
