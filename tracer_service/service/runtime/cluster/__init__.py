"""Sharing the feeds and duties among the replicas."""
