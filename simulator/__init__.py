"""Simulated pirates for testing the service: in process, through its public interface, or with real video."""
