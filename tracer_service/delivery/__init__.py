"""Reaching the CDN: watermark tokens, and the destinations that learn of revocations."""
