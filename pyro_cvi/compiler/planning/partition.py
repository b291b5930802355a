"""Disjoint groups of names."""

from collections.abc import Callable, Hashable, Iterable


class Partition:
    """A union-find structure over names, each of which starts in a group of its own."""

    def __init__(self, names: Iterable[str]) -> None:
        self._leaders = {name: name for name in names}

    def leader(self, name: str) -> str:
        """Return the name that stands for the whole group of ``name``."""
        while self._leaders[name] != name:
            self._leaders[name] = self._leaders[self._leaders[name]]  # shortens later searches
            name = self._leaders[name]
        return name

    def join(
        self, names: Iterable[str], kind: Callable[[str], Hashable] = lambda name: True
    ) -> None:
        """Join the groups of those names that are of one kind. A kind of None joins nothing."""
        first_of_kind: dict[Hashable, str] = {}
        for name in names:
            key = kind(name)
            if key is not None:
                leader = self.leader(first_of_kind.setdefault(key, name))
                self._leaders[self.leader(name)] = leader

    def groups(self) -> list[list[str]]:
        """Return the members of each group, in the order in which the names were given."""
        members: dict[str, list[str]] = {}
        for name in self._leaders:
            members.setdefault(self.leader(name), []).append(name)
        return list(members.values())
