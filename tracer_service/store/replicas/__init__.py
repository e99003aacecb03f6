"""What replicas coordinate through: leases, and wake-up calls."""
