"""The origin's decisions, with no I/O and no clock. schedule.py has the rules, and these are its words.

What comes from the packager:
- A *track* is one rendition in one manifest. The packager writes each track twice, as *variants* A and B.
- An *Offer* is what one variant's manifest lists for one track at this moment.
- A *Piece* is one item of an offer: a segment, or a low-latency part. It has an address, but no bytes.
- An *ordinal* is the packager's own number for a segment. It may start again when the packager restarts.
- A *Copy* is one variant's bytes for a piece, loaded and decrypted. Two copies are paired to make a marked segment.

What the origin publishes and remembers:
- An *Entry* is a piece that has been published, with our file name and sequence number. Our manifests list entries.
- A *Run* lasts from one start of the packager to its next restart, or until a spare takes over (failover.py). It
  turns ordinals into the event's segment numbers.
- The *head* is the newest segment number that viewers can get.
- An *Anchor* goes out with the head, and says which of the packager's segments has that number. A standby origin uses
  it to number its segments in the same way.
"""
