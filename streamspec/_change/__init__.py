"""The statistic `change`."""
