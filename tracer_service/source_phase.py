"""What a watcher is doing with a source. It is here because both video/ and store/ need it."""

from typing import Literal

Phase = Literal["connecting", "refused", "searching", "not-our-programme", "no-mark", "reading"]
