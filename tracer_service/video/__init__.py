"""Marking video and reading a pirate's copy. It needs the libraries of the extra `[video]`."""
