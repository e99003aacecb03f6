"""The names in a broadcast."""

MANIFEST = "live.m3u8"


def segment_name(segment: int | str) -> str:
    return f"segment-{segment}.ts"
