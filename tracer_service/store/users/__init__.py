"""What is stored of users: the roster, who is cut off, and the notices that say so."""
