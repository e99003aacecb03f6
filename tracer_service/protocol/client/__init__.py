"""Async clients of the public interface: HTTP for back ends, MQTT for detectors."""
