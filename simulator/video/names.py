"""The file names that the simulator's packager uses."""

MANIFEST = "live.m3u8"


def segment_name(segment: int | str) -> str:
    return f"segment-{segment}.ts"
