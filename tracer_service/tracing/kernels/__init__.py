"""Fast passes over all users, and the array helpers they share."""
