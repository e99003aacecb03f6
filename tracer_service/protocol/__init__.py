"""What the programs say to each other: the bus, the clients, tokens, and a source's states."""
