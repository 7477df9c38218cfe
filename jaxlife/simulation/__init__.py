"""Monte Carlo studies: estimators, the replication kernel, its summaries, and running it at any scale."""
