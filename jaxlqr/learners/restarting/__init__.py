"""`Restarting`, and how it notices that the plant has changed."""
