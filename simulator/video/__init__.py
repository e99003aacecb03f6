"""Real video: a live match with pirates who re-encode, recordings for tests, and a reference mark."""
