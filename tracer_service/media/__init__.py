"""Manifests, encryption and pictures. Only the first two work without the libraries of the extra `[video]`."""
