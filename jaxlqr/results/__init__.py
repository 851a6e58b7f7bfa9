"""What runs return, and the statistics of it. It knows nothing of how runs are made."""
