"""Speed, memory and reference figures. Each module prints a table and keeps it in `runs/benchmarks/`."""
