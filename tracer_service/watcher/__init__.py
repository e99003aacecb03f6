"""`tracer watch`: turning a pirate's address into detections."""

import sys

# Block httpx's optional command line, which would otherwise import Click, Rich and Pygments.
sys.modules.setdefault("httpx._main", None)  # type: ignore[arg-type]
