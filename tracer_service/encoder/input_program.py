"""What `tracer encode` and `tracer mark` have in common as programs: each takes one input, and reports its progress."""

from collections.abc import Callable
from typing import Generic, TypeVar

from tracer_service.encoder.encoding import Progress
from tracer_service.protocol.client.detector import ServiceAccess
from tracer_service.system.program import Program

Settings = TypeVar("Settings")


class InputProgram(Program[Progress | None], Generic[Settings]):
    def __init__(
        self,
        settings: Settings,
        service: ServiceAccess | None = None,
        show: Callable[[Progress], None] = lambda _: None,
    ) -> None:
        """`service` is needed only if the settings have no segment length. `show` is called once a second."""
        super().__init__()
        self._settings, self._service, self._show = settings, service, show
        self._progress: Progress | None = None

    @property
    def status(self) -> Progress | None:
        """None until the source has sent its first pictures."""
        return self._progress

    def _update(self, progress: Progress) -> None:
        self._progress = progress
        self._show(progress)
