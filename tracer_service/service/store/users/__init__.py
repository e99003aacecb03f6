"""What is stored about users: the roster, who is disconnected, and the notices about them."""
