"""The actors of a job: reader → coordinator ⇄ operators, and coordinator → sinks."""
