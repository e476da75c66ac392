"""What --state keeps, so that a job goes on where it stopped."""
