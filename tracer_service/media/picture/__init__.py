"""Arrays in, arrays out: the mark, alignment in time and space, and the reading. No I/O and no clock."""
