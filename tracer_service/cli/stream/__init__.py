"""The commands that watermark and serve a stream."""
