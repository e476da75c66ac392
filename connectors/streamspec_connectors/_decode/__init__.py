"""Values become batches of updates here, for files, topics and Python objects alike."""
