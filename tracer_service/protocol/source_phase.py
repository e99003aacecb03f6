"""What a watcher is doing with a source. It is here because both video/ and store/ need it."""

from typing import Literal

# "refused" is only for what a pirate's server does. When the watcher itself fails, the source is "connecting", with a
# cause. Do not add a phase: a service of an earlier release would refuse the whole check-in.
Phase = Literal["connecting", "refused", "searching", "not-our-programme", "no-mark", "reading"]
