"""The settings of a user's protocol. Nothing knows their names in advance, so a mistyped one shows by going unread."""

from collections.abc import Iterator
from typing import Any


class Parameters(dict[str, Any]):
    """A dict that notes which keys were looked up. To go through it, or to copy it, is to read all."""

    def __init__(self, given: dict[str, Any]) -> None:
        super().__init__(dict.items(given))
        self.unread = set(super().keys())

    def __getitem__(self, key: str) -> Any:
        self.unread.discard(key)
        return super().__getitem__(key)

    def __contains__(self, key: Any) -> bool:
        self.unread.discard(key)
        return super().__contains__(key)

    def get(self, key: str, default: Any = None) -> Any:
        self.unread.discard(key)
        return super().get(key, default)

    def setdefault(self, key: str, default: Any = None) -> Any:
        self.unread.discard(key)
        return super().setdefault(key, default)

    def pop(self, key: str, *default: Any) -> Any:
        self.unread.discard(key)
        return super().pop(key, *default)

    def __iter__(self) -> Iterator[str]:
        self.unread.clear()
        return super().__iter__()

    def items(self) -> Any:
        self.unread.clear()
        return super().items()

    def values(self) -> Any:
        self.unread.clear()
        return super().values()

    def __reduce__(self) -> tuple:
        return dict, (dict(self),)
