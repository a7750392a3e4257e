"""Keeps the files that samplers read the same throughout a run."""

from collections.abc import Mapping

from distopt.config.identity import edit_refused, stored_physics
from distopt.store.run import RunStore
from distopt.systems.inputs import input_name

_MOST_OUTPUTS = 100  # that are remembered, since a system may write a new file in each segment


class InputFiles:
    """The digests of the files that a run's simulations use, by path from the config's `folder`."""

    def __init__(self, store: RunStore, folder: str) -> None:
        physics = stored_physics(store.header)
        self._known = dict(physics.inputs) if physics else {}
        self._run = store.path.parent
        self._folder = folder

    def check(self, used: Mapping[str, str | None]) -> dict[str, str | None]:
        """Records the digests of the files that a segment has `used`, and returns the new ones.

        Raises:
            InputError: If one has changed. The segment is then of other physics.
        """
        news = {}
        for path, digest in used.items():
            name = input_name(path, self._folder)
            known = self._known.get(name)
            if digest and known and digest != known:
                raise edit_refused(self._run, [f"the file {name}"])
            is_new = name not in self._known and (digest or len(self._known) < _MOST_OUTPUTS)
            is_output_after_all = known and not digest
            if is_new or is_output_after_all:
                news[name] = digest
        self._known |= news
        return news
