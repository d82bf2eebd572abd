"""Files in and out. The engine knows nothing of this package."""
