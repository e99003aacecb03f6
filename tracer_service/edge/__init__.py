"""Configuring the nginx edge in deploy/edge/, and reporting on it to the service."""
