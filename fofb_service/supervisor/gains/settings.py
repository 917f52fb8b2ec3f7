"""The settings that operators have typed for one plane. COMPUTE turns them into a candidate."""

from ...errors import FofbError
from ...store import Settings
from ..context import PlaneContext
from .source_files import matrix_path


class TypedSettings:
    def __init__(self, plane: PlaneContext) -> None:
        self._plane = plane
        self.configured = configured = Settings.configured(plane.table, plane.machine)
        self._kept = plane.keep(
            "settings", configured, configured.updated_from, lambda each: each.dump(configured)
        )

    @property
    def current(self) -> Settings:
        return self._kept.value

    async def set(self, key: str, value: object) -> None:
        """Each value is judged alone, so that a saved set restores in any order."""
        async with self._plane.commands.slot():
            settings = self.current.with_value(key, value)
            try:
                settings.tuning.check_rate(self._plane.config.sample_rate_hz)
            except ValueError as error:
                raise FofbError(str(error)) from error
            if key == "matrix" and settings.matrix:
                matrix_path(self._plane.config, settings.matrix)
            await self.replace(settings)

    async def replace(self, settings: Settings) -> None:
        """They change only once they are on the disk."""
        async with self._plane.commands.slot():
            await self._kept.set(settings)
