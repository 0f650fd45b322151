"""Working through a large array in blocks."""

from collections.abc import Iterator

_BLOCK_ENTRIES = 4_000_000


def blocks_of(count: int, width: int) -> Iterator[slice]:
    """Cut `count` draws, rows or columns into blocks, so that a block times `width` stays near 32 MB."""
    step = max(1, _BLOCK_ENTRIES // max(width, 1))
    return (slice(start, start + step) for start in range(0, count, step))
