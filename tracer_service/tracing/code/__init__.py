"""Who gets which variant: a code derived from a key, or one that was supplied."""
