"""Even samples, which need no random numbers and so are the same in every run."""

from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

Item = TypeVar("Item")


def evenly(items: Sequence[Item], most: int) -> list[Item]:
    """At most `most` of the `items`, evenly spread, and in their order."""
    count = len(items)
    return [item for n, item in enumerate(items) if (n + 1) * most // count > n * most // count]


class EvenSample(Generic[Item]):
    """Keeps `items` of a total `size` up to `limit`, evenly spread over however many are added."""

    def __init__(self, limit: int, size: Callable[[Item], int] = lambda _: 1) -> None:
        self.items: list[Item] = []
        self._limit, self._size, self._total, self._stride, self._added = limit, size, 0, 1, 0

    def add(self, item: Item) -> None:
        """Offer the next item to the sample."""
        if self._added % self._stride == 0:
            self.items.append(item)
            self._total += self._size(item)
        self._added += 1
        if self._total > self._limit:
            self.items, self._stride = self.items[::2], 2 * self._stride
            self._total = sum(map(self._size, self.items))
