"""Answers computed from the stored records, which any replica can give."""
