"""The networks of EDM's snapshots, read without running their code."""
