"""MQTT: topics, message types and connections."""
