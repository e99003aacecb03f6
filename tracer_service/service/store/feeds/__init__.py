"""What is stored for each feed: its log, its record and a snapshot of its scores."""
