"""Addresses, HTTP clients, processes, locks and logging, for all the programs."""
