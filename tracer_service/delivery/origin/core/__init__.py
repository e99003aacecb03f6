"""The origin's decisions, with no I/O and no clock. schedule.py has the rules.

A *run* is one life of the packager, from a start to a restart. A *track* is one rendition in one manifest. An *offer*
is what one variant lists for a track, and an *ordinal* is the packager's own number for a segment.
"""
