"""Disjoint groups of names."""

from collections.abc import Callable, Hashable, Iterable


class Partition:
    def __init__(self, names: Iterable[str]) -> None:
        self._leaders = {name: name for name in names}

    def leader(self, name: str) -> str:
        while self._leaders[name] != name:
            self._leaders[name] = self._leaders[self._leaders[name]]
            name = self._leaders[name]
        return name

    def join(
        self, names: Iterable[str], kind: Callable[[str], Hashable] = lambda name: True
    ) -> None:
        """Join those of the names that are of one kind. A kind of None joins nothing."""
        first: dict[Hashable, str] = {}
        for name in names:
            if (own := kind(name)) is not None:
                self._leaders[self.leader(name)] = self.leader(first.setdefault(own, name))

    def groups(self) -> list[list[str]]:
        """In the order in which the names were given."""
        members: dict[str, list[str]] = {}
        for name in self._leaders:
            members.setdefault(self.leader(name), []).append(name)
        return list(members.values())
