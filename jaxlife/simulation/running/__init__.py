"""Running a study: devices, clusters, chunks and checkpoints."""
