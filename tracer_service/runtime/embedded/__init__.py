"""The bundled store and broker, and the folder they live in."""
