"""The origin's decisions, with no I/O and no clock. schedule.py has the rules.

A *run* lasts from one start of the packager to its next restart. A *track* is one rendition in one manifest. An *offer*
is what one variant's manifest lists for a track. A *piece* is a segment or a low-latency part. An *ordinal* is the
packager's own number for a segment.
"""
