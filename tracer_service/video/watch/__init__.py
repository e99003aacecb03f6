"""`tracer watch`: a pirate's address to detections."""

import sys

# httpx imports its optional command line, and with it Click, Rich and Pygments, unless that import fails.
sys.modules.setdefault("httpx._main", None)  # type: ignore[arg-type]
