"""The settings that operators have typed for one plane. COMPUTE turns them into a candidate."""

from ...errors import FofbError
from ...store import Settings
from ..context import PlaneContext
from ..operation import Operation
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

    async def set(self, operation: Operation, key: str, value: object) -> None:
        """Change one setting.

        Each value is checked alone, so that a saved set restores in any order.
        """
        async with operation.holding(self._plane.queue):
            settings = self.current.with_value(key, value)
            try:
                settings.tuning.check_rate(self._plane.config.sample_rate_hz)
            except ValueError as error:
                raise FofbError(str(error)) from error
            if key == "matrix" and settings.matrix:
                disk = self._plane.shared.matrix_disk
                await disk.run(matrix_path, self._plane.config, settings.matrix)
            await self.replace(operation, settings)

    async def replace(self, operation: Operation, settings: Settings) -> None:
        """Replace all the settings. They take effect only once they are on the disk."""
        async with operation.holding(self._plane.queue):
            await self._kept.set(settings)
