"""`tracer up`: starting and supervising the five programs on one machine."""
