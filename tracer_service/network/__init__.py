"""Helpers for network connections: parsing addresses and choosing proxies."""
