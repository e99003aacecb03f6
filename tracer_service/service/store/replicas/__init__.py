"""How replicas coordinate: leases, lists of live processes, and wake-up messages."""
