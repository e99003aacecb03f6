"""Setting up the nginx edge that deploy/edge/ holds."""
