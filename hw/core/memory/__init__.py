"""Block RAMs, and the fetcher that fills the weight ring from DRAM."""
