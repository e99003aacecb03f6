"""The running service: ingest, workers, the outbox, metrics and the embedded servers."""
