"""What every connection shares: reading an address, and going through a proxy or around it."""
