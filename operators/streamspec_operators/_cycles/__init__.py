"""What the methods that count cycles among sampled rows share."""
