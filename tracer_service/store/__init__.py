"""Redis: key layout, logs, records, snapshots, leases and the outbox. Every write is safe to repeat."""
