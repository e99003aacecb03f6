"""Reading HLS playlists and DASH manifests into one form."""
