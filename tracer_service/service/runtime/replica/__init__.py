"""What every task of a replica shares: settings, connections, metrics and logging."""
