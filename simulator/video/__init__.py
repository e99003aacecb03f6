"""Real video: A and B renditions with a reference mark, pirates who re-encode, and a detector."""
